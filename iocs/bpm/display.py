"""The PVs that show a shot. All carry its timestamp."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Final, TypeVar

import numpy as np
from numpy.typing import NDArray

from drivers.shotring.protocol import FAIL, MAX_EVENT, OFF, SIGNALS, Layout, without_flags
from iocs.bpm.config import RING_SECONDS
from iocs.bpm.stamps import RisingStamps
from iocs.declare import add_button, add_switch
from iocs.device_status import DeviceStatus
from iocs.state_file import StateFile
from records import Ai, Group, Int64in, Refused, Severity, Status, Stringin, Waveform
from records.core import clock
from records.types.io import Input

R = TypeVar("R", bound=Input)

REFERENCE_KEY: Final = "bpm."  # and its name, in the state file
_X, _Y, _AVG = (SIGNALS.index(name) for name in ("X", "Y", "AVG"))
_VOLTS: Final[dict[str, Any]] = {"EGU": "V", "PREC": 4, "HOPR": 10}
_MM: Final[dict[str, Any]] = {"EGU": "mm", "PREC": 3, "LOPR": -5, "HOPR": 5}
_NC: Final[dict[str, Any]] = {"EGU": "nC", "PREC": 3, "HOPR": 2}
# The shot store has every value, so the archiver gets only the large changes.
_PER_BPM: Final[dict[str, tuple[str, dict[str, Any]]]] = {
    **{f"V{n}": (f"Electrode {n}, corrected", _VOLTS) for n in range(1, 5)},
    "X": ("Horizontal position", {"ADEL": 0.1, "archive": True, **_MM}),
    "Y": ("Vertical position", {"ADEL": 0.1, "archive": True, **_MM}),
    "ERR": ("Disagreement of the electrodes", _MM),
    "AVG": ("Average of the electrodes", _VOLTS),
    "Q": ("Charge", {"ADEL": 0.1, "archive": True, **_NC}),
}
_FAILED: Final = (Severity.INVALID, Status.COMM, "fail: no sound reading in this shot")
_OFF: Final = (Severity.INVALID, Status.DISABLE, "off")


class ShotDisplay:
    """`master` covers the PVs, since without it there are no shots."""

    def __init__(
        self,
        pvs: Group,
        layout: Layout,
        master: DeviceStatus,
        enable: Callable[[int, bool], None],
        file: StateFile,
    ) -> None:
        self._layout = layout
        self._file = file
        self._master = master
        self._records: list[Input] = []
        self.stamps = RisingStamps()
        master.on_loss(self._invalidate)
        self._array = partial(pvs.add, Waveform, FTVL="DOUBLE", NELM=len(layout.bpms))
        pvs.add(Waveform, "NAMES", "The BPMs, in waveform order", FTVL="STRING", NELM=len(layout.bpms)).set(
            layout.bpms
        )
        self._array("S", "Distance of each BPM from the gun", EGU="m", PREC=1).set(layout.distances)
        self._event = self._invalidate_on_loss(pvs.add(Int64in, "EVENT", "Event number of the shot"))
        self._destination = self._invalidate_on_loss(
            pvs.add(Stringin, "DEST", "Where the shot went", archive=True)
        )
        self._charges = self._invalidate_on_loss(self._array("Q", "Charge at each BPM", **_NC))
        self._orbits = self._planes("", "orbit")
        self._differences = self._planes("_DIFF", "orbit less the reference")
        text = "Rms difference, where there is beam"
        self._rms = [
            self._invalidate_on_loss(pvs.add(Ai, f"{plane}_RMS", text, ADEL=0.02, archive=True, **_MM))
            for plane in "XY"
        ]
        self._signals = [
            record
            for index, name in enumerate(layout.bpms)
            for record in self._add_bpm(pvs.group(f"{name}:"), partial(enable, index))
        ]
        self._latest: tuple[int, NDArray[np.float32]] | None = None
        self._add_reference(pvs)

    def _invalidate_on_loss(self, record: R) -> R:
        self._records.append(record)
        return self._master.invalidate_on_loss(record)

    def _invalidate(self, reason: str, status: Status) -> None:
        self._latest = None
        if stale := [each for each in self._records if each.SEVR != Severity.INVALID or status != each.STAT]:
            time_ns = self.stamps.next()  # the master's clock may be ahead of ours
            for record in stale:
                record.set(record.VAL, Severity.INVALID, status, reason, time_ns=time_ns)

    def _planes(self, suffix: str, what: str) -> list[Waveform]:
        names = (("X", "Horizontal"), ("Y", "Vertical"))
        return [
            self._invalidate_on_loss(self._array(plane + suffix, f"{word} {what}", **_MM))
            for plane, word in names
        ]

    def _add_bpm(self, pvs: Group, enable: Callable[[bool], None]) -> list[Input]:
        add_switch(pvs, "ENABLE", "Acquire this BPM", enable, ("Off", "On"), archive=False)
        return [
            self._invalidate_on_loss(pvs.add(Ai, name, text, MDEL=-1, **fields))
            for name, (text, fields) in _PER_BPM.items()
        ]

    def show(self, shot: np.void) -> None:
        """A shot from before the IOC started, or from before an alarm, would turn the timestamps back."""
        time_ns, flagged = int(shot["time_ns"]), shot["signals"]
        if time_ns <= self.stamps.last_ns and clock.time_ns() - time_ns < 2e9 * RING_SECONDS:
            return
        # No shot is fetched that late: the master's clock is slow, and must not hide them all.
        time_ns = self.stamps.next(time_ns if time_ns > self.stamps.last_ns else None)
        charge = self._layout.charge(flagged[:, _AVG])
        orbit = without_flags(flagged[:, [_X, _Y]].T)
        self._latest = int(shot["event"]), np.where(charge == 0, np.nan, orbit)
        values = np.column_stack([flagged, np.where(np.isnan(charge), flagged[:, _AVG], charge)])
        fail, off = float(FAIL), float(OFF)
        for record, value in zip(self._signals, values.ravel().tolist(), strict=True):
            if off < value < fail:
                record.set(value, time_ns=time_ns)
            else:
                record.set(math.nan, *(_FAILED if value > 0 else _OFF), time_ns=time_ns)
        alarm = _FAILED if (flagged == FAIL).any() else (Severity.NO_ALARM, Status.NO_ALARM, "")
        for plane, difference in enumerate(np.where(charge == 0, 0, orbit - self._reference)):
            self._orbits[plane].set(orbit[plane], *alarm, time_ns=time_ns)
            self._differences[plane].set(difference, *alarm, time_ns=time_ns)
            seen = difference[(charge > 0) & ~np.isnan(difference)]
            self._rms[plane].set(math.sqrt(np.sum(seen**2) / max(len(seen), 1)), *alarm, time_ns=time_ns)
        self._charges.set(charge, *alarm, time_ns=time_ns)
        self._destination.set(self._layout.destination(int(shot["destination"])), time_ns=time_ns)
        self._event.set(int(shot["event"]), time_ns=time_ns)  # last, so that it announces a whole shot

    @property
    def has_shot(self) -> bool:
        return self._latest is not None

    def _add_reference(self, pvs: Group) -> None:
        self._references = [self._array(f"{plane}_REF", "Reference orbit", **_MM) for plane in "XY"]
        self._reference_event = pvs.add(Int64in, "REF_EVENT", "The reference shot; 0 for none", archive=True)
        add_button(pvs, "REF_TAKE", "Take this shot as the reference", self._take, "Take")
        add_button(pvs, "REF_CLEAR", "Zero the reference", lambda: self._set_reference(0, {}), "Clear")
        event, orbit = self._file.load(_parse)
        # Saving ties a file of the first release to its wiring.
        (self._set_reference if orbit else self._use)(event, orbit)

    def _take(self) -> None:
        if self._latest is None:
            raise Refused("there is no shot to take")
        event, orbit = self._latest
        # BPMs that did not see this shot keep their reference, which is that of another destination.
        kept = np.where(np.isnan(orbit), self._reference, orbit)
        self._set_reference(event, dict(zip(self._layout.bpms, kept.T.tolist(), strict=True)))

    def _set_reference(self, event: int, orbit: dict[str, list[float]]) -> None:
        self._file.save({"event": event} | {REFERENCE_KEY + name: xy for name, xy in orbit.items()})
        self._use(event, orbit)

    def _use(self, event: int, orbit: dict[str, list[float]]) -> None:
        self._reference = np.array([orbit.get(name, (0.0, 0.0)) for name in self._layout.bpms]).T
        for record, plane in zip(self._references, self._reference, strict=True):
            record.set(plane)
        self._reference_event.set(event)


def _parse(saved: dict[str, Any]) -> tuple[int, dict[str, list[float]]]:
    """The first release kept all the BPMs under "orbit"."""
    own = {key.removeprefix(REFERENCE_KEY): xy for key, xy in saved.items() if key.startswith(REFERENCE_KEY)}
    orbit = {name: [float(x), float(y)] for name, (x, y) in (saved.get("orbit", {}) | own).items()}
    event = saved.get("event", 0)
    if type(event) is not int or not 0 <= event < MAX_EVENT or not np.isfinite([*orbit.values()]).all():
        raise ValueError("expected an event number, and finite positions")
    return event, orbit
