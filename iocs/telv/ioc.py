"""The records of the TELV IOC, and the loop that joins them to the logic and the chassis."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Final

from pydantic import BaseModel

from drivers.cec.client import CecClient, CecError
from drivers.cec.protocol import CHANNELS, FULL_SCALE_VOLTS, Message, Trip, to_volts, to_word
from drivers.link import Address, LinkError
from drivers.timing import ticks
from iocs.declare import add_button, add_switch
from iocs.device_status import DeviceStatus
from iocs.meaning import interlock, setting
from iocs.operator_log import OperatorLog
from iocs.orders import Order, Outcome
from iocs.subsystem_ioc import SubsystemIoc
from iocs.telv.config import Gauge, Node, TelvConfig
from iocs.telv.logic import (
    CYCLE_SECONDS,
    LOST_SECONDS,
    REPLY_TIMEOUT,
    Interlock,
    combined_status,
    permits_beam,
)
from iocs.telv.readings import ReadingCheck
from records import Ai, Ao, Bi, Group, Ioc, Longin, Severity, Status
from records.core import clock
from records.core.repeats import RepeatFilter

_DEADLINE: Final = LOST_SECONDS + REPLY_TIMEOUT + 2 * CYCLE_SECONDS  # by then a running poll has said why
_VOLTS: Final[dict[str, Any]] = {"EGU": "V", "PREC": 3, "HOPR": FULL_SCALE_VOLTS, "archive": True}
_LIMIT: Final[dict[str, Any]] = {"DRVH": FULL_SCALE_VOLTS, **_VOLTS}
_LATCH: Final[dict[str, Any]] = {"states": ("OK", "Tripped"), "OSV": "MAJOR", "archive": True}


def build_ioc(config: TelvConfig, addresses: Mapping[str, Address], folder: Path | None = None) -> Ioc:
    ioc = SubsystemIoc("TELV", folder)
    for name, node in config.nodes.items():
        ioc.wire(f"{name}:", node.address)
        _Node(ioc, name, node, addresses[name])
    return ioc


class _Evidence(BaseModel):
    has_noise: bool = False


class _Channel:
    def __init__(self, pvs: Group, gauge: Gauge, device_status: DeviceStatus) -> None:
        shown = device_status.invalidate_on_loss
        low, high = sorted((gauge.pressure(0), gauge.pressure(FULL_SCALE_VOLTS)))
        pressure: dict[str, Any] = {"EGU": gauge.units, "PREC": 12, "LOPR": low, "HOPR": high}
        self.volts = shown(pvs.add(Ai, "VOLT", "Gauge output", **_VOLTS))
        self.pressure = shown(pvs.add(Ai, "PRES", "Pressure, by the gauge's curve", archive=True, **pressure))
        self.hi_sp = shown(pvs.add(Ao, "HI_SP", "Upper limit of the window", **_LIMIT))
        self.lo_sp = shown(pvs.add(Ao, "LO_SP", "Lower limit of the window", **_LIMIT))
        self.hi_rb = shown(pvs.add(Ai, "HI_RB", "Upper limit in the chassis", **_VOLTS))
        self.lo_rb = shown(pvs.add(Ai, "LO_RB", "Lower limit in the chassis", **_VOLTS))
        self.latches = {
            Trip.HI: shown(pvs.add(Bi, "HI_TRIP", "Has been above the window", **_LATCH)),
            Trip.LO: shown(pvs.add(Bi, "LO_TRIP", "Has been below the window", **_LATCH)),
            Trip.FIRST: shown(
                pvs.add(Bi, "FIRST", "Was the first to trip", states=("No", "First"), archive=True)
            ),
        }
        for latch in self.latches.values():
            interlock(latch)
        setting(self.hi_sp, self.hi_rb)
        setting(self.lo_sp, self.lo_rb)


class _Node:
    """One chassis. It is the logic's listener."""

    def __init__(self, ioc: SubsystemIoc, name: str, node: Node, address: Address) -> None:
        pvs = ioc.group(f"{name}:")
        self._file = ioc.state_file(f"readings-{name}", {"": node.address})
        self._check = ReadingCheck(CHANNELS, self._file.load(_Evidence.model_validate).has_noise)
        self._is_saved = self._check.has_jitter
        self._unwatched_trips = RepeatFilter()
        self._address = address
        self._gauge = node.gauge
        self._logic = Interlock(node.channels, self)
        self._operator_log = OperatorLog(pvs)
        self._device_status = DeviceStatus(pvs, f"chassis {name}", self._operator_log, deadline=_DEADLINE)
        self._device_status.on_loss(self._withdraw)
        groups = [pvs.group(f"VAC{number}:") for number in range(1, node.channels + 1)]
        self._channels = [_Channel(group, node.gauge, self._device_status) for group in groups]
        self._setpoints = [limit for each in self._channels for limit in (each.hi_sp, each.lo_sp)]
        self._readbacks = [limit for each in self._channels for limit in (each.hi_rb, each.lo_rb)]
        for element, setpoint in enumerate(self._setpoints):
            setpoint.attach(partial(self._write_limit, element))
        self._status = pvs.add(Longin, "STATUS", "HI, LO and FIRST bits of all channels", archive=True)
        self._permit = pvs.add(
            Bi, "PERMIT", "Beam permit", states=("No beam", "Permitted"), ZSV="MAJOR", archive=True
        )
        self._button = add_button(
            pvs, "RESET", "Reset the latches", self._reset, "Reset", HIGH=0, archive=True
        )
        add_switch(pvs, "ENABLE", "Talk to the chassis", self._enable, ZSV="MINOR")
        self._device_status.invalidate_on_loss(interlock(self._status))
        interlock(self._permit)
        ioc.background(self._device_status.watched(self.poll))

    async def poll(self) -> None:
        self._logic.abandon_request()  # of a poll that failed
        with contextlib.closing(CecClient(self._address, REPLY_TIMEOUT)) as client:
            async for now in ticks(CYCLE_SECONDS):
                if (request := self._logic.next_request(now)) is None:
                    continue
                try:
                    reply = await client.exchange(request)
                except LinkError as error:
                    self._logic.failed(
                        str(error), clock.monotonic(), error.code if isinstance(error, CecError) else 0
                    )
                else:
                    self._logic.replied(reply, clock.monotonic())

    # From clients.

    def _write_limit(self, element: int, volts: float) -> Order[Message]:
        def show_limit(failure: str | None) -> None:
            if order.outcome is Outcome.LOST:
                self._setpoints[element].set(self._readbacks[element].VAL)

        order = self._logic.set_limit(element, to_word(volts))
        order.when_ended(show_limit)
        return order

    def _reset(self) -> Order[Message]:
        """The button reads 1 for just as long as the reset is under way."""
        order = self._logic.reset()
        order.when_ended(lambda _: self._button.db.defer(partial(self._button.set, 0)))
        return order

    def _enable(self, enabled: bool) -> None:
        self._logic.set_enabled(enabled)
        if not enabled:
            self._device_status.lost("disabled", Status.DISABLE)

    # From the logic.

    def readings(self, words: Sequence[int]) -> None:
        before = self._check.doubt
        self._check.take(words, self._logic.unused_channels())
        if self._check.has_jitter and not self._is_saved:
            self._is_saved = self._file.save({"has_noise": True})
        if self._check.doubt != before:
            self.note(self._check.doubt or "all readings are sound again")
        for channel, word, doubt in zip(self._channels, words, self._check.doubts, strict=False):
            alarm: tuple[Any, ...] = (Severity.INVALID, Status.HWLIMIT, doubt) if doubt else ()
            channel.volts.set(to_volts(word), *alarm)
            channel.pressure.set(self._gauge.pressure(to_volts(word)), *alarm)

    def limit(self, element: int, word: int) -> None:
        self._readbacks[element].set(to_volts(word))

    def adopted(self, element: int, word: int) -> None:
        self._setpoints[element].set(to_volts(word))

    def status(self, words: Sequence[int]) -> None:
        for channel, word in zip(self._channels, words, strict=False):
            for bit, latch in channel.latches.items():
                latch.set(bool(word & bit))
        self._status.set(combined_status(words))
        shows_life = self._logic.is_alive and not self._check.is_waiting
        if not permits_beam(words):
            self._permit.set(0)
        elif doubt := self._check.doubt or ("" if shows_life else "no sign of life yet"):
            self._permit.set(0, Severity.INVALID, Status.READ, doubt)
        else:
            self._permit.set(1)
        self._note_unwatched(words)
        if self._logic.is_alive:
            self._device_status.good()
        else:
            self._device_status.extend(0)

    def _note_unwatched(self, words: Sequence[int]) -> None:
        for number, word in enumerate(words[len(self._channels) :], len(self._channels) + 1):
            if permits_beam([word]):
                self._unwatched_trips.clear(str(number))
            elif self._unwatched_trips.is_new("tripped", str(number)):
                self.note(f"channel {number}, which has no PVs, has tripped")

    def paused(self, seconds: float) -> None:
        self._device_status.extend(seconds)

    def lost(self, reason: str) -> None:
        self._device_status.lost(reason)

    def _withdraw(self, reason: str, status: Status) -> None:
        self._logic.start_over(reason)
        self._permit.set(0, Severity.INVALID, status, reason)

    def failed_exchange(self) -> None:
        self._device_status.error()

    def note(self, text: str) -> None:
        self._operator_log.note(text)
