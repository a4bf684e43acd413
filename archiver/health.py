"""The archiver's health, described once and served as PVs and as Prometheus metrics."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Final

from archiver.config import ArchiverConfig
from archiver.engine.reasons import BUFFER_FULL, THINNED, TIMESTAMP_REASONS
from records import Ai, Bi, DeviceError, Ioc, Longin, Record

if TYPE_CHECKING:
    from archiver.core import Archiver

__all__ = ["build_ioc"]


@dataclass(frozen=True)
class _Gauge:
    pv: str
    record: type[Record]
    metric: str
    description: str
    read: Callable[[Archiver], float]  # in the metric's unit
    per_unit: float = 1  # how many of those make one of the PV's
    fields: Mapping[str, Any] = field(default_factory=dict)


def _dropped(archiver: Archiver) -> int:
    return sum(count for reason, count in archiver.buffer.drop_totals().items() if reason != THINNED)


_GAUGES: Final = (
    _Gauge("PV_CNT", Longin, "pvs", "PVs in the archive", lambda a: len(a.registry)),
    _Gauge("CONN_CNT", Longin, "connected_pvs", "PVs connected", lambda a: len(a.channels.connected)),
    _Gauge(
        "DISCONN_CNT", Longin, "disconnected_pvs", "PVs wanted but not connected",
        lambda a: len(a.channels.wanted) - len(a.channels.connected), fields={"HIGH": 1, "HSV": "MINOR"},
    ),
    _Gauge(
        "PAUSED_CNT", Longin, "paused_pvs", "PVs paused or only imported",
        lambda a: a.paused,
    ),
    _Gauge(
        "RATE", Ai, "samples_per_second", "Samples stored", lambda a: a.rate,
        fields={"EGU": "1/s", "PREC": 1, "archive": True},
    ),
    _Gauge("DROPPED", Ai, "", "Samples dropped, ever", _dropped, fields={"PREC": 0}),
    _Gauge(
        "WRITE_FAULT", Bi, "write_fault", "The store cannot be written", lambda a: bool(a.fault),
        fields={"states": ("OK", "Fault"), "OSV": "MAJOR", "archive": True},
    ),
    _Gauge(
        "COMMIT_AGE", Ai, "commit_age_seconds", "Age of the newest commit",
        lambda a: (time.time_ns() - a.buffer.written_at) / 1e9,
        fields={"EGU": "s", "PREC": 1, "HIGH": 5, "HSV": "MINOR", "HIHI": 30, "HHSV": "MAJOR"},
    ),
    _Gauge(
        "BUFFER", Ai, "buffer_bytes", "Samples waiting to be written", lambda a: a.buffer.buffered, 1e6,
        {"EGU": "MB", "PREC": 2},
    ),
    _Gauge(
        "SIZE", Ai, "store_bytes", "Size of the store", lambda a: a.space[0], 1e6,
        {"EGU": "MB", "PREC": 1, "archive": True},
    ),
    _Gauge(
        "DISK_FREE", Ai, "disk_free_bytes", "Free space for the store", lambda a: a.space[1], 1e9,
        {"EGU": "GB", "PREC": 2, "LOW": 2, "LSV": "MINOR", "LOLO": 0.2, "LLSV": "MAJOR"},
    ),
    _Gauge(
        "DAMAGED_CNT", Longin, "damaged_chunks", "Damaged chunks met since the start",
        lambda a: len(a.store.damaged), fields={"HIHI": 1, "HHSV": "MAJOR"},
    ),
)  # fmt: skip


def build_ioc(config: ArchiverConfig, archiver: Archiver | None = None) -> Ioc:
    """Without an archiver, the IOC is good only for listing its PVs."""
    ioc = Ioc("ARCHIVER")
    pvs = ioc.group(config.health_prefix)
    for gauge in _GAUGES:
        read = functools.partial(_read, gauge, archiver)
        pvs.add(
            gauge.record, gauge.pv, gauge.description, read=read, SCAN="1 second", PINI="YES", **gauge.fields
        )
    return ioc


def _read(gauge: _Gauge, archiver: Archiver | None) -> float:
    if archiver is None:
        raise DeviceError("the archiver is not running")
    return gauge.read(archiver) / gauge.per_unit if gauge.record is Ai else int(gauge.read(archiver))


def metrics(archiver: Archiver) -> str:
    """Prometheus's text format."""
    drops = dict.fromkeys((*TIMESTAMP_REASONS, BUFFER_FULL, THINNED), 0) | archiver.buffer.drop_totals()
    families = [(each.metric, each.description, {"": each.read(archiver)}) for each in _GAUGES if each.metric]
    families += [
        ("samples_total", "Samples stored since the start", {"": archiver.buffer.written}),
        (
            "dropped_samples_total",
            "Samples not stored",
            {f'{{reason="{why}"}}': n for why, n in drops.items()},
        ),
    ]
    lines: list[str] = []
    for name, description, values in families:
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += f"# HELP archiver_{name} {description}", f"# TYPE archiver_{name} {kind}"
        lines += [f"archiver_{name}{labels} {value:.15g}" for labels, value in values.items()]
    return "\n".join(lines) + "\n"
