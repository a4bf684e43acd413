"""Drawing a log file. This module needs matplotlib."""

from collections.abc import Sequence
from datetime import UTC
from itertools import pairwise
from typing import Any

from matplotlib import dates
from matplotlib.figure import Figure

from drivers.camac.wiring import CAVITIES, INTERLOCK_TORR
from iocs.rf.logfiles import Row

_Panel = tuple[str, dict[str, str]]  # the axis's title, and each column's name in the legend


def _cavities(suffix: str) -> dict[str, str]:
    return {f"cav{number}_{suffix}": f"Cavity {number}" for number in range(1, CAVITIES + 1)}


_PRESSURE: _Panel = ("Pressure (Torr)", _cavities("pressure_torr"))
_PANELS: tuple[_Panel, ...] = (
    ("Power (kW)", {"power_kw": "Klystron"}),
    _PRESSURE,
    ("Reflected (kW)", _cavities("reflected_kw")),
    ("Window (°C)", _cavities("window_c")),
)


def draw(rows: Sequence[Row], title: str, columns: Sequence[str] = ()) -> Figure:
    """One unit's rows against time: a panel for each of `columns`, or else the usual ones. Raises BadLog."""
    panels = [(column, {column: column}) for column in columns]
    panels = panels or [panel for panel in _PANELS if panel[1].keys() <= rows[0].cells.keys()]
    figure = Figure(figsize=(11, 1.5 + 2.2 * len(panels)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    times = [row.time for row in rows]
    trips = [row.time for last, row in pairwise(rows) if row.number("trips") > last.number("trips")]
    for axes, panel in zip(all_axes, panels, strict=True):
        axes.set_ylabel(panel[0], parse_math=False)
        axes.grid(alpha=0.3)
        for column, name in panel[1].items():
            values = [row.number(column) for row in rows]
            axes.plot(times, values, label=name, linewidth=1, marker="." if len(rows) < 100 else None)
        for index, time in enumerate(trips):
            axes.axvline(time, color="black", linestyle=":", linewidth=0.8, label="_" if index else "Trip")
        if panel is _PRESSURE:
            axes.axhline(INTERLOCK_TORR, color="grey", linestyle="--", linewidth=1, label="Interlock")
            axes.set_yscale("log")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    _label_time(all_axes[-1])
    return figure


def _label_time(axes: Any) -> None:
    ticks: Any = dates  # its classes are not typed
    locator = ticks.AutoDateLocator(tz=UTC)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ticks.ConciseDateFormatter(locator, tz=UTC))
    axes.set_xlabel("Time (UTC)")
