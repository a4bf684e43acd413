"""The software interlocks: what is wrong now, what has been, and which came first. No PVs, no clock."""

import math
from collections.abc import Mapping
from typing import Final

from drivers.udc.registers import Register
from iocs.udc.config import InterlockConfig, UdcConfig
from iocs.udc.image import Image

TREE_SILENT: Final = "No station answers"
UNCHECKED: Final = "The interlocks went unchecked"
_HANG_MARGIN: Final = 0.25  # a silent station was last heard up to a tick after its counter moved
_TEXT: Final = 39  # characters in a string PV


def hangs(image: Image, oldest: float) -> bool:
    """Of a station whose data is stale: whether it still answers."""
    return image.polled >= oldest + _HANG_MARGIN


class Interlock:
    """Checks one interlock's condition on the latest reports of its stations."""

    def __init__(self, config: InterlockConfig, images: Mapping[str, Image]) -> None:
        self.fault = ""  # at the last check
        self.latched = ""  # its first fault since the last reset
        self._limit = config.limit
        self._watched = [(name, image, config.registers(image.layout)) for name, image in images.items()]

    def look(self, oldest: float, starting: bool) -> str:
        """The first thing wrong. Data from before `oldest` proves nothing, so it is a fault too."""
        for name, image, registers in self._watched:
            if image.time < oldest:
                if starting:
                    continue
                return f"{name} {'hangs' if hangs(image, oldest) else 'silent'}"
            for register in registers:
                if problem := self._problem(image, register):
                    return f"{name} {problem}"[:_TEXT]
        return ""

    def _problem(self, image: Image, register: Register) -> str:
        value = image.values[register.name]
        if register.name == "DOUBTS":
            return f"{image.doubtful[0]} doubtful" if image.doubtful else ""
        if self._limit is not None:
            if register.name in image.doubtful:
                return f"{register.name} doubtful"
            if not abs(value) <= self._limit:  # NaN too
                return f"{register.name} over {self._limit:g} {register.units}"
            return f"{register.name} overrange" if register.name in image.overrange else ""
        if register.name == "RELAY":
            return "" if value == 1 else "relay tripped"
        if not value:
            return ""
        if register.faults:
            return next((name for bit, name in enumerate(register.faults) if value >> bit & 1), "fault")
        return register.name.replace(":", " ").replace("UNSTABLE", "unstable")


class Interlocks:
    """Faults that show in the same check count in the order of the facility file."""

    def __init__(self, config: UdcConfig, images: Mapping[str, Image]) -> None:
        self.first = ""
        self.members = {
            name: Interlock(each, {station: images[station] for station in config.watched_by(each)})
            for name, each in config.all_interlocks().items()
        }
        watched = {
            station for each in config.all_interlocks().values() for station in config.watched_by(each)
        }
        self._watched = [images[station] for station in watched]
        self._images = list(images.values())
        self._stale_after = config.stale_after
        self._permit_seconds = config.permit_seconds
        self._permit_ends = math.inf
        self._start_within = config.start_within
        self._start_ends: float | None = None
        self._waiting = True  # for first contact

    @property
    def ok(self) -> bool:
        return not self.first and not self._waiting

    @property
    def fault(self) -> str:
        """Why a reset would fail."""
        return next((each.fault for each in self.members.values() if each.fault), "")

    def has_lapsed(self, now: float) -> bool:
        """Whether this process was held up for so long that the stopper has closed itself."""
        return now > self._permit_ends

    def lapse(self) -> None:
        """The checks have stopped. The next one latches that."""
        self._permit_ends = -math.inf

    def check(self, now: float, stopper_deaf: bool = False) -> None:
        """Until every watched station has been heard, nothing is permitted."""
        if self._start_ends is None:
            self._start_ends = now + self._start_within
        if self._waiting:
            self._waiting = now <= self._start_ends and not all(
                image.time > -math.inf for image in self._watched
            )
        oldest = now - self._stale_after
        all_silent = not self._waiting and all(
            image.time < oldest and not hangs(image, oldest) for image in self._images
        )
        for member in self.members.values():
            member.fault = TREE_SILENT if all_silent else member.look(oldest, self._waiting)
        name, stoppers = next(reversed(self.members.items()))
        if stopper_deaf and not stoppers.fault:
            stoppers.fault = f"{name} takes no orders"
        if self.has_lapsed(now):
            stoppers.fault = stoppers.fault or UNCHECKED
        for member in self.members.values():
            member.latched = member.latched or member.fault
        self.first = self.first or self.fault
        self._permit_ends = now + self._permit_seconds if self.ok else math.inf

    def reset(self) -> bool:
        """Clear the latches, unless the last check found a fault."""
        if self.fault:
            return False
        self.first = ""
        for member in self.members.values():
            member.latched = ""
        return True
