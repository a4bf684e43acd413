"""The waveforms of a profile monitor or probe, fetched from the station's memory after each scan."""

import contextlib
import math
from typing import Any

import numpy as np

from drivers.link import LinkError
from drivers.udc.client import TreeClient
from drivers.udc.protocol import MAX_SCAN_POINTS, SCAN_POINT, SRAM, Rejected
from iocs.udc.station import StationRecords
from records import Ai, Group, Severity, Status, Waveform


def moments(positions: np.ndarray, currents: np.ndarray) -> tuple[float, float] | None:
    """The centre and RMS width of a profile, or None if nothing stands out of the noise."""
    peak = currents.max(initial=0)
    if peak <= max(0.1, -3 * currents.min(initial=0)):
        return None
    weights = np.where(currents > 0.005 * peak, currents, 0)
    centre = float(np.average(positions, weights=weights))
    return centre, math.sqrt(np.average((positions - centre) ** 2, weights=weights))


class ScanRecords:
    """Fetches a station's finished scan, and shows it in waveform records."""

    def __init__(self, pvs: Group, station: StationRecords, client: TreeClient) -> None:
        self._db = pvs.db
        self._station = station
        self._client = client
        self._shown: tuple[int, int] | None = None
        self._fetching = False
        self._positions, self._currents = (
            pvs.add(
                Waveform, name, text, FTVL="DOUBLE", NELM=MAX_SCAN_POINTS, EGU=units, PREC=3, archive=True
            )
            for name, text, units in (
                ("POSITIONS", "Positions of the last scan", "mm"),
                ("CURRENTS", "Currents of the last scan", "nA"),
            )
        )
        self._moments = [
            pvs.add(Ai, name, text, EGU="mm", PREC=2, archive=True)
            for name, text in (("CENTER", "Centre of the last scan"), ("WIDTH", "RMS width of the last scan"))
            if station.image.layout.type == "profile"
        ]

    def _in_memory(self) -> tuple[int, int]:
        values = self._station.image.values
        return values["SCANS"], min(values["POINTS_RB"], MAX_SCAN_POINTS)

    def review(self) -> None:
        if self._station.device_status.online and not self._fetching and self._in_memory() != self._shown:
            self._fetching = True
            self._db.spawn(self._fetch(self._in_memory()))

    async def _fetch(self, scan: tuple[int, int]) -> None:
        try:
            with contextlib.suppress(LinkError, Rejected):  # the next cycle tries again
                data = await self._client.read(self._station.station, SRAM.start, scan[1] * SCAN_POINT.size)
                if scan == self._in_memory():  # or else a newer scan came between two reads
                    self._publish(*np.frombuffer(data, ">i4").reshape(-1, 2).T / 1000)
                    self._shown = scan
        finally:
            self._fetching = False

    def _publish(self, positions: np.ndarray, currents: np.ndarray) -> None:
        found = moments(positions, currents)
        rails = self._station.image.layout.by_name["CURRENT"].rails
        is_saturated = np.isin(np.rint(np.abs(currents) * 1000), rails).any()
        alarm: tuple[Any, ...] = (
            (Severity.MAJOR, Status.HWLIMIT, "the amplifier was saturated") if is_saturated else ()
        )
        for index, record in enumerate(self._moments):
            if found is None:
                record.set(0, Severity.MINOR if len(positions) else Severity.NO_ALARM, Status.CALC, "no beam")
            else:
                record.set(found[index], *alarm)
        self._positions.set(positions)
        self._currents.set(currents, *alarm)
