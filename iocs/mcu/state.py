"""What the IOC must still know of one MCU after a restart, apart from its motors' autosaved fields."""

import math
from typing import Any

from iocs.state_file import StateFile


class UnitState:
    """Which axes may be jogging or have yet to stop, and each VMAX that was put. Every change is saved at once."""

    def __init__(self, file: StateFile) -> None:
        self._file = file
        self.jogs, self.stops, self._speeds = file.load(_parse)
        self.is_unknown = file.was_damaged  # any axis that moves may be jogging

    def max_speed(self, axis: str, configured: float) -> float:
        """One that was put counts until the facility file's `max_speed` is changed."""
        then, put = self._speeds.get(axis, (configured, configured))
        return put if then == configured else configured

    def set_max_speed(self, axis: str, configured: float, put: float) -> None:
        self._speeds[axis] = configured, put
        self._save()

    def set_jogging(self, axis: str, jogging: bool) -> None:
        self.jogs = self.jogs | {axis} if jogging else self.jogs - {axis}
        self._save()

    def set_stopping(self, axis: str, stopping: bool) -> None:
        if stopping != (axis in self.stops):
            self.stops ^= {axis}
            self._save()

    def _save(self) -> None:
        self._file.save({"jogs": sorted(self.jogs), "stops": sorted(self.stops), "max_speeds": self._speeds})


def _parse(saved: dict[str, Any]) -> tuple[set[str], set[str], dict[str, tuple[float, float]]]:
    jogs, stops = saved.get("jogs", []), saved.get("stops", [])
    for axes in (jogs, stops):
        if not isinstance(axes, list) or not all(isinstance(axis, str) for axis in axes):
            raise ValueError("expected lists of axes that are jogging, and that have yet to stop")
    speeds = {axis: (float(then), float(put)) for axis, (then, put) in saved.get("max_speeds", {}).items()}
    if not all(0 <= speed < math.inf for pair in speeds.values() for speed in pair):
        raise ValueError("expected finite speeds of 0 or more")
    return set(jogs), set(stops), speeds
