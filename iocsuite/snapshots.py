"""A facility's machine states: which PVs they hold, and where they are kept."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Final

from iocs.meaning import BUTTON, CONTROLS, SAFE, SETTING, declared, safe_values
from iocsuite.facility.catalog import records_of
from iocsuite.facility.site import Site
from iocsuite.facility.snapshots_table import SnapshotsConfig
from opi.snapshots import Inhibit, Setting, Store
from opi.snapshots.model import plain_name
from records import Record

_SHARE_OF_RANGE: Final = 0.005  # the default tolerance
_PACE: Final = re.compile(r"[:_](RATE|SPEED)_SP$")


def store(site: Site) -> Store:
    return Store(site.snapshots_folder)


def settings(site: Site) -> list[Setting]:
    """Those of the subsystems that run. This declares all their records, which takes a second or two."""
    config = _config(site)
    subsystems = records_of(site).values()
    found = {
        setting.pv: _with_tolerance(setting, config.tolerances)
        for records in subsystems
        for setting in _settings_among(records)
        if not _matches(setting.pv, config.exclude)
    }
    for extra in config.extra:
        setting = _as_declared(extra.pv, subsystems)
        found[extra.pv] = replace(setting, readback=extra.readback, tolerance=extra.tolerance)
    spellings = {plain_name(pv): pv for pv in found}
    for record in (record for records in subsystems for record in records.values()):
        for pv in filter(None, map(spellings.get, map(plain_name, declared(record, CONTROLS) or ()))):
            writer = Inhibit(record.NAME, f"is not written while {record.NAME} controls it", is_writer=True)
            found[pv] = replace(found[pv], inhibits=(*found[pv].inhibits, writer))
    return list(found.values())


def _as_declared(pv: str, subsystems: Iterable[Mapping[str, Record]]) -> Setting:
    """Listing a subsystem's PV under `extra` does not let a restore switch it on."""
    name = plain_name(pv)
    record = next((records[name] for records in subsystems if name in records), None)
    if record is not None and SETTING in record.info:
        return replace(next(_settings_among({name: record})), pv=pv)
    if record is not None and (BUTTON in record.info or SAFE in record.info):
        is_switch = safe_values(record) == [0] and record.RTYP == "bo"
        return Setting(pv, restore="unless_zero" if is_switch else "never")
    return Setting(pv)


def _config(site: Site) -> SnapshotsConfig:
    return site.facility.table("snapshots", SnapshotsConfig)


def _matches(pv: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(pv, pattern) for pattern in patterns)


def _with_tolerance(setting: Setting, tolerances: Mapping[str, float]) -> Setting:
    matching = (value for pattern, value in tolerances.items() if fnmatchcase(setting.pv, pattern))
    return replace(setting, tolerance=next(matching, setting.tolerance))


def _settings_among(records: Mapping[str, Record]) -> Iterator[Setting]:
    if not any(SETTING in record.info for record in records.values()):
        yield from _settings_by_name(records)
    for pv, record in records.items():
        if (meaning := declared(record, SETTING)) is None:
            continue
        tolerance = meaning["tolerance"]
        if tolerance is None:
            tolerance = _motor_tolerance(record) if record.RTYP == "motor" else _tolerance(record)
            tolerance = tolerance if meaning["readback"] else 0.0
        inhibits = tuple(
            Inhibit(pv, f"is not written: {why}", *rest) for pv, why, *rest in meaning["inhibits"]
        )
        units, early = getattr(record, "EGU", ""), meaning["early"]
        yield Setting(
            pv, meaning["readback"], tolerance, units, record.DESC, early, None, inhibits, meaning["restore"]
        )


def _settings_by_name(records: Mapping[str, Record]) -> Iterator[Setting]:
    """For a subsystem that declares none."""
    for pv, record in records.items():
        units = getattr(record, "EGU", "")
        if record.RTYP == "motor":
            # In SET mode, a write to a motor recalibrates it instead of moving it.
            yield Setting(pv, f"{pv}.RBV", _motor_tolerance(record), units, record.DESC, inhibit=f"{pv}.SET")
        elif pv.endswith("_SP") and not record.read_only:
            readback = pv.removesuffix("_SP") + "_RB"
            has_readback = readback in records
            yield Setting(
                pv,
                readback if has_readback else None,
                _tolerance(record) if has_readback else 0.0,
                units,
                record.DESC,
                early=bool(_PACE.search(pv)),
            )


def _tolerance(record: Record) -> float:
    if record.RTYP != "ao":
        return 0.0
    limits = (getattr(record, name) for name in ("HOPR", "LOPR", "DRVH", "DRVL"))
    return float(_SHARE_OF_RANGE * max(map(abs, limits)))


def _motor_tolerance(record: Record) -> float:
    """Ten of the last digit shown: the step size is known only to the running IOC."""
    return float(10.0 ** (1 - getattr(record, "PREC", 0)))
