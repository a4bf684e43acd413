"""Trends against time, and plots of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from opi.display import style
from opi.display.bob import Element
from opi.display.layout import Block, widget

_LINE, _STEP = 1, 2
_CIRCLES = 2


@dataclass(frozen=True)
class Axis:
    """A plot's axis: its title, limits and scale."""

    title: str  # with its units
    limits: tuple[float, float] | None = None  # None follows the data
    log: bool = False

    def properties(self) -> dict[str, Any]:
        low, high = self.limits or (1, 100)
        scale = {"autoscale": self.limits is None, "log_scale": self.log, "minimum": low, "maximum": high}
        return {"title": self.title, **scale}


@dataclass(frozen=True)
class Trace:
    """One curve of a plot, and the PVs that feed it."""

    name: str
    pv: str
    axis: int = 0
    x_pv: str = ""  # in a plot; without it, the element's index
    points: bool = False


def _traces(traces: Sequence[Trace], trace_type: int) -> list[Element]:
    elements = []
    for index, trace in enumerate(traces):
        properties: dict[str, Any] = {"name": trace.name, "y_pv": trace.pv, "axis": trace.axis}
        properties |= {
            "trace_type": trace_type,
            "color": style.TRACES[index % len(style.TRACES)],
            "line_width": 2,
        }
        if trace.x_pv:
            properties["x_pv"] = trace.x_pv
        if trace.points:
            properties |= {"point_type": _CIRCLES, "point_size": 6}
        elements.append(Element("trace", properties))
    return elements


def trend(
    width: int, height: int, axes: Sequence[Axis], traces: Sequence[Trace], span: str = "5 minutes"
) -> Block:
    """Live values. Phoebus fills in their past from the archiver."""
    return widget(
        "stripchart", width, height, start=span, show_toolbar=False, show_legend=True, background_color=style.WHITE,
        label_font=style.SMALL, scale_font=style.SMALL, traces=_traces(traces, _STEP),
        y_axes=[Element("y_axis", axis.properties()) for axis in axes],
    )  # fmt: skip


def plot(width: int, height: int, x_axis: Axis, axes: Sequence[Axis], traces: Sequence[Trace]) -> Block:
    fonts = {"title_font": style.SMALL, "scale_font": style.SMALL}
    return widget(
        "xyplot", width, height, show_legend=len(traces) > 1, background_color=style.WHITE,
        x_axis=x_axis.properties() | fonts, traces=_traces(traces, _LINE),
        y_axes=[Element("y_axis", axis.properties() | fonts) for axis in axes],
    )  # fmt: skip
