"""From rules to the PVs that are watched, and the groups that hold them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import translate
from typing import Final

from iocs.alarms.config import ROOT, AlarmsConfig, Rule

PREFIX: Final = "ALARM:"
_LINK: Final = "ONLINE"

Descriptions = Mapping[str, str]  # of records, by name


@dataclass(frozen=True)
class Watch:
    """A PV that the alarm service monitors, with its rule."""

    pv: str
    rule: Rule
    description: str
    cause: str | None = None  # the watched PV that says whether its device, or else its IOC, is there

    @property
    def groups(self) -> list[str]:
        """From the root down to its own."""
        parts = self.rule.group.split(":")
        return [ROOT, *(":".join(parts[: depth + 1]) for depth in range(len(parts)))]

    @property
    def verdict_pv(self) -> str | None:
        """A PV with the severity that the rule's own tests give, for alarm servers that have none."""
        return f"{PREFIX}OF:{self.pv.replace('.', ':')}" if self.rule.has_own_test else None


@dataclass(frozen=True)
class Tree:
    """All watched PVs, arranged in alarm groups."""

    watches: Sequence[Watch]
    unmatched: Sequence[str]  # patterns of the facility file that found no PV

    @property
    def groups(self) -> list[str]:
        """Depth first: each group is followed by its subgroups."""
        found = dict.fromkeys(group for watch in self.watches for group in watch.groups[1:])
        order = {group: place for place, group in enumerate(found)}

        def path(group: str) -> list[int]:
            parts = group.split(":")
            return [order[":".join(parts[: depth + 1])] for depth in range(len(parts))]

        return [ROOT, *sorted(found, key=path)]


def is_pattern(text: str) -> bool:
    return bool(re.search(r"[*?\[]", text))


def build_tree(
    config: AlarmsConfig,
    standard: Sequence[Rule],
    running: Mapping[str, Descriptions],
    idle: Mapping[str, Collection[str]],
    devices: Mapping[str, str] | None = None,
) -> Tree:
    """`running` and `idle` give the records of the subsystems that run and that do not, by their names in capitals.

    The first rule that matches a PV has it, and the facility file's rules come before the standard ones.
    `devices` gives the ONLINE PV that a record has declared. For the others, the nearest by name stands in.
    """
    owners = {pv: name for name, records in running.items() for pv in records}
    chosen: dict[str, Rule] = {}
    unmatched: list[str] = []
    for place, rule in enumerate((*config.rules, *(standard if config.standard else ()))):
        is_own = place < len(config.rules)
        top = rule.group.partition(":")[0]
        if top in idle:
            continue
        for pattern in rule.pvs:
            if is_own and not is_pattern(pattern):
                found = [] if any(_record(pattern) in records for records in idle.values()) else [pattern]
            elif not (found := _matching(pattern, running.get(top, owners))) and is_own:
                unmatched.append(pattern)
            for pv in found:
                chosen.setdefault(pv, rule)
    for pattern in config.ignore:
        for pv in list(filter(re.compile(translate(pattern)).match, chosen)):
            del chosen[pv]
    rank = {name: place for place, name in enumerate(running)}
    watches = [
        _watch(pv, chosen, running, owners.get(_record(pv)), (devices or {}).get(_record(pv)))
        for pv in chosen
    ]
    return Tree(sorted(watches, key=lambda watch: rank.get(watch.groups[1], len(rank))), unmatched)


def _record(pv: str) -> str:
    return pv.partition(".")[0]


def _matching(pattern: str, records: Collection[str]) -> list[str]:
    if not is_pattern(pattern):
        return [pattern] if _record(pattern) in records else []
    name, dot, field = pattern.partition(".")
    return [record + dot + field for record in filter(re.compile(translate(name)).match, records)]


def _watch(
    pv: str,
    chosen: Mapping[str, Rule],
    running: Mapping[str, Descriptions],
    owner: str | None,
    device: str | None,
) -> Watch:
    rule = chosen[pv]
    # A cause that names one itself does not count: PVs that blamed each other would all stay silent.
    named = rule.cause if rule.cause and rule.cause in chosen and chosen[rule.cause].cause is None else None
    if owner is None:
        return Watch(pv, rule, rule.description or pv, named)
    parts = pv.split(":")
    links = (":".join([*parts[:depth], _LINK]) for depth in range(len(parts) - 1, 0, -1))
    candidates = (
        *([device] if device else ()),
        *(link for link in links if link in running[owner]),
        f"IOC:{owner}:HEARTBEAT",
    )
    cause = next(
        (each for each in candidates if each != pv and each in chosen and chosen[each].cause is None), None
    )
    return Watch(pv, rule, rule.description or running[owner][_record(pv)] or pv, named or cause)
