"""The alarm tree of a facility."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache

from iocs.alarms.config import ROOT, AlarmsConfig, Rule
from iocs.alarms.tree import PREFIX, Tree, build_tree, is_pattern
from iocs.config import Table
from iocs.meaning import DEVICE
from iocsuite.facility import registry
from iocsuite.facility.catalog import records_of
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import read_toml
from iocsuite.userio.validation import validate
from opi.alarm_config import Leaf, alarm_config_xml
from records import Record


@lru_cache(maxsize=1)  # the screens ask several times, and each would declare every IOC's records
def tree_of(site: Site) -> Tree:
    config: AlarmsConfig = site.facility.config("alarms")
    records = records_of(site)
    running = _descriptions(records)
    devices = {
        pv: each.info[DEVICE] for own in records.values() for pv, each in own.items() if DEVICE in each.info
    }
    idle: dict[str, dict[str, str]] = {
        name.upper(): {} for name in registry.names() if name not in site.names
    }
    if not all(is_pattern(pv) for rule in config.rules for pv in rule.pvs):
        # A full name may be of an IOC elsewhere, or of one that --only has left out.
        others = tuple(name for name in site.facility.names if name not in site.names)
        idle |= _descriptions(records_of(replace(site, names=others)))
    heartbeats = [_heartbeat(ioc) for ioc in running]
    running["ALARMS"] = {"IOC:ALARMS:STATE_FAULT": ""}  # the one record of its own that the service watches
    return build_tree(
        config,
        [*heartbeats, *map(_saved_state, running), *standard_rules(site)],
        running,
        idle,
        devices,
    )


def summaries(site: Site) -> dict[str, str]:
    """For each subsystem that has alarms, the PV with their worst severity."""
    groups = tree_of(site).groups
    names = {name: ROOT if name == "alarms" else name.upper() for name in site.names}
    return {name: f"{PREFIX}{group}:SEVR" for name, group in names.items() if group in groups}


def phoebus_config(site: Site, displays: Mapping[str, str]) -> str:
    """`displays` gives the address of each subsystem's top screen."""
    leaves = [
        Leaf(
            tuple(watch.rule.group.split(":")),
            watch.verdict_pv or watch.pv,
            f"{watch.description} ({watch.pv})",
            watch.rule.guidance,
            watch.rule.latch,
            watch.rule.delay,
        )
        for watch in tree_of(site).watches
    ]
    return alarm_config_xml(leaves, {name.upper(): address for name, address in displays.items()})


def _descriptions(subsystems: Mapping[str, Mapping[str, Record]]) -> dict[str, dict[str, str]]:
    return {
        name.upper(): {pv: record.DESC for pv, record in records.items()}
        for name, records in subsystems.items()
    }


def _heartbeat(ioc: str) -> Rule:
    return Rule(
        group=f"{ioc}:IOC",
        pvs=(f"IOC:{ioc}:HEARTBEAT",),
        description=f"The {ioc.lower()} IOC",
        guidance=f"None of its alarms can be raised. See `iocsuite status`, and logs/{ioc.lower()}.log.",
        stale=10.0,
    )


def _saved_state(ioc: str) -> Rule:
    return Rule(
        group=f"{ioc}:IOC",
        pvs=(f"IOC:{ioc}:STATE_FAULT",),
        description=f"Saved state of the {ioc.lower()} IOC",
        guidance=f"IOC:{ioc}:STATE_MSG says what was set aside or cannot be saved. Check, then put STATE_ACK.",
    )


class _RulesFile(Table):
    rules: tuple[Rule, ...]


def standard_rules(site: Site) -> Iterator[Rule]:
    """Those of each subsystem that runs: from its alarms.toml, then from its table. Raises UserError."""
    for name in site.names:
        if (path := registry.data_file(name, "alarms.toml")) is not None:
            for rule in validate(_RulesFile, read_toml(path), str(path), "").rules:
                if rule.group.partition(":")[0] != name.upper():
                    raise UserError(f"{path}: the group {rule.group} must start with {name.upper()}")
                yield rule
        if (from_table := registry.load(name).alarm_rules) is not None:
            yield from from_table(site.facility.config(name))
