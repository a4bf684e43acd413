"""The ALARMS IOC: it joins the watched PVs to their alarms, and those to its records."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Final

from pydantic import TypeAdapter

from drivers.timing import ticks
from iocs.alarms.board import SEVERITY, AlarmList, ListedAlarm, Summary
from iocs.alarms.conditions import DISCONNECTED, judge
from iocs.alarms.config import AlarmsConfig
from iocs.alarms.logic import Alarm, Raised
from iocs.alarms.tree import PREFIX, Tree, Watch
from iocs.declare import add_text, update
from iocs.operator_log import OperatorLog
from iocs.state_file import StateFile
from iocs.subsystem_ioc import SubsystemIoc
from records import Ioc, Lso, Mbbi, Refused, Severity
from records.ca import DBE_ALARM, DBE_VALUE, PV, Client, ClientSettings, Metadata, Reading
from records.core import clock

log = logging.getLogger(__name__)

_TICK_SECONDS: Final = 0.25
_KEPT: Final = TypeAdapter(dict[str, Raised])


def build_ioc(
    config: AlarmsConfig, tree: Tree, folder: Path | None = None, search: ClientSettings | None = None
) -> Ioc:
    """`search` says where to look for PVs, by default as the environment does."""
    ioc = SubsystemIoc("ALARMS", folder)
    service = _Service(ioc, config, tree, ioc.state_file("raised"), search)
    ioc.service(service.watching)
    ioc.background(service.keep_time)
    return ioc


class _Watcher:
    """One PV's subscription."""

    def __init__(self, client: Client, watch: Watch, alarm: Alarm) -> None:
        self._rule = rule = watch.rule
        self._alarm = alarm
        self._about = Metadata()
        pv = client.pv(watch.pv, self._connection_changed)
        pv.subscribe_metadata(self._described)
        pv.subscribe(self._read, DBE_ALARM | DBE_VALUE if rule.has_own_test else DBE_ALARM)

    def _connection_changed(self, pv: PV) -> None:
        if not pv.connected:
            self._alarm.observe(DISCONNECTED, clock.monotonic())

    def _described(self, about: Metadata) -> None:
        self._about = about

    def _read(self, reading: Reading) -> None:
        condition = judge(self._rule, reading, self._about, self._alarm.condition.severity)
        self._alarm.observe(condition, clock.monotonic())


class _Service:
    def __init__(
        self, ioc: Ioc, config: AlarmsConfig, tree: Tree, state: StateFile, search: ClientSettings | None
    ) -> None:
        self._config, self._tree, self._state, self._search = config, tree, state, search
        self._watches = {watch.pv: watch for watch in tree.watches}
        self._alarms: dict[str, Alarm] = {}
        self._show_is_due = self._save_is_due = False
        pvs = ioc.group(PREFIX)
        members: dict[str, list[str]] = defaultdict(list)
        for watch in tree.watches:
            for group in watch.groups:
                members[group].append(watch.pv)
        self._summaries = {
            group: Summary(
                pvs.group(f"{group}:"), len(members[group]), partial(self._acknowledge, *members[group])
            )
            for group in tree.groups
        }
        self._list = AlarmList(pvs.group("LIST:"), self._acknowledge)
        self._operator_log = OperatorLog(pvs)
        self._history = add_text(pvs, "HISTORY", "Latest event, in full", 1024, archive=True)
        pvs.add(
            Lso, "ACK_PV", "Acknowledge the alarm of this PV", SIZV=128, write=self._acknowledge_named, VAL=""
        )
        self._verdicts = {
            watch.pv: ioc.group().add(Mbbi, watch.verdict_pv, "Severity by its alarm rule", **SEVERITY)
            for watch in tree.watches
            if watch.verdict_pv
        }

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        for pattern in self._tree.unmatched:
            log.warning("the alarm rule for %s matches no PV of what runs", pattern)
        self._make_alarms()
        self._show()
        async with Client(self._search) as client:
            for pv, watch in self._watches.items():
                _Watcher(client, watch, self._alarms[pv])
            try:
                yield
            finally:
                self._save()

    def _make_alarms(self) -> None:
        timeout = self._config.timeout
        startup_until = clock.monotonic() + max(self._config.startup, timeout)
        for pv, watch in self._watches.items():
            report = partial(self._report, watch)
            self._alarms[pv] = Alarm(
                watch.rule, report, clock.time, timeout=timeout, startup_until=startup_until
            )
        kept = self._load()
        for pv, alarm in self._alarms.items():
            alarm.cause = self._alarms.get(self._watches[pv].cause or "")
            alarm.raised = kept.get(pv)

    async def keep_time(self) -> None:
        async for now in ticks(_TICK_SECONDS):
            for alarm in self._alarms.values():
                alarm.tick(now)
            for pv, verdict in self._verdicts.items():
                update(verdict, self._alarms[pv].condition.severity)
            self._save()

    def _acknowledge(self, *pvs: str) -> None:
        for pv in pvs:
            self._alarms[pv].acknowledge()
        self._show()  # so that a put which has completed can be seen to have worked
        self._save()

    def _acknowledge_named(self, name: str) -> None:
        if (pv := name.strip()) not in self._alarms:
            raise Refused(f"{pv} is not watched")
        self._acknowledge(pv)

    def _report(self, watch: Watch, event: str) -> None:
        line = f"{event} {watch.pv}"
        if event in Severity.__members__:
            line += f" {self._alarms[watch.pv].condition.message}"
        self._operator_log.note(line)
        self._history.set(f"{line} ({watch.description})")
        self._save_is_due = True
        if not self._show_is_due:  # a burst of events is shown once
            self._show_is_due = True
            asyncio.get_running_loop().call_soon(self._show)

    def _listed(self) -> list[ListedAlarm]:
        return [
            ListedAlarm(self._watches[pv], alarm.raised) for pv, alarm in self._alarms.items() if alarm.raised
        ]

    def _show(self) -> None:
        self._show_is_due = False
        listed = self._listed()
        self._list.show(listed)
        by_group: dict[str, list[Raised]] = defaultdict(list)
        for watch, raised in listed:
            for group in watch.groups:
                by_group[group].append(raised)
        for group, summary in self._summaries.items():
            summary.show(by_group[group])

    def _load(self) -> dict[str, Raised]:
        kept = self._state.load(lambda saved: _KEPT.validate_python(saved.get("alarms", {})))
        return {
            pv: raised for pv, raised in kept.items() if Severity.MINOR <= raised.severity <= Severity.INVALID
        }

    def _save(self) -> None:
        if self._save_is_due:
            alarms = {watch.pv: asdict(raised) for watch, raised in self._listed()}
            self._save_is_due = not self._state.save({"alarms": alarms})
