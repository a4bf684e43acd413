"""Applying access rules to running servers, and keeping their clients' rights up to date."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from records.access.rules import DEFAULT_GROUP, Rule, SecurityGroup
from records.core.alarm import DBE_VALUE, Severity
from records.core.channel import Channel
from records.core.convert import DOUBLE
from records.core.fields import ASL0, inlink, state
from records.core.monitor import CallbackMonitor
from records.core.record import Record

if TYPE_CHECKING:
    from records.core.access import ClientIdentity, Server
    from records.database import Database


class _Input(Record, rtyp="access input"):
    """An INP of a group. As a record that no client sees, it gets a CP link's events and reconnection."""

    INP = inlink()
    report: Callable[[float | None], None] = state(lambda value: None)

    def run(self) -> None:
        value = self.INP.get(DOUBLE)
        self.commit_alarm()
        self.report(None if self.SEVR == Severity.INVALID else value)


class AccessSecurity:
    """The rules of one .acf file, with links to the PVs that its conditions read."""

    def __init__(self, db: Database, groups: dict[str, SecurityGroup], by_address: bool) -> None:
        self._db = db
        self._groups = groups
        self._by_address = by_address
        self._servers: Sequence[Server] = ()
        self._inputs: list[_Input] = []
        self._group_monitor = CallbackMonitor(DBE_VALUE, self._refresh)
        self._watched: dict[str, Record] = {}
        self._traps = any(rule.trap_writes for group in groups.values() for rule in group.rules)

    def start(self, servers: Sequence[Server]) -> None:
        self._servers = servers
        for name, group in self._groups.items():
            values: dict[str, float | None] = dict.fromkeys(group.inputs)
            for letter, pv in group.inputs.items():
                record = _Input(self._db, f"ASG({name}).INP{letter}")
                record.report = partial(self._take, group, values, letter)
                record.INP = self._db.make_link(record, record.fields["INP"], f"{pv} CP MSI")
                self._inputs.append(record)
                if (local := self._db.channel(pv)) is not None and local.record.SEVR < Severity.INVALID:
                    self._take_at_once(record, local)
        for server in servers:
            server.access = self.rights
        self._refresh()

    @staticmethod
    def _take_at_once(record: _Input, channel: Channel) -> None:
        """Do not wait for the link's first event, so that new rules cause no blink in clients' rights."""
        try:
            record.report(channel.get(DOUBLE))
        except ValueError:
            record.report(None)

    def stop(self) -> None:
        """Let go of the inputs. The servers keep these rules until they get others."""
        self._servers = ()
        for record in self._inputs:
            record.INP.close()
        for watched in self._watched.values():
            watched.remove_monitor("ASG", self._group_monitor)
        self._inputs, self._watched = [], {}

    def rights(self, channel: Channel, client: ClientIdentity) -> int:
        record = channel.record
        if record.NAME not in self._watched:
            self._watched[record.NAME] = record
            record.add_monitor("ASG", self._group_monitor)
        return self._rule(channel, client).rights

    def logs(self, channel: Channel, client: ClientIdentity) -> bool:
        """Whether a put belongs in the put log: all do, unless the rules choose with TRAPWRITE."""
        return not self._traps or self._rule(channel, client).trap_writes

    def _rule(self, channel: Channel, client: ClientIdentity) -> Rule:
        group = self._groups.get(channel.record.ASG) or self._groups[DEFAULT_GROUP]
        host = client.address if self._by_address else client.host.lower()
        return group.deciding_rule(0 if channel.field.flags & ASL0 else 1, client.user, host)

    def _take(
        self, group: SecurityGroup, values: dict[str, float | None], letter: str, value: float | None
    ) -> None:
        values[letter] = value
        changes = [rule.evaluate(values) for rule in group.rules]
        if any(changes):
            self._refresh()

    def _refresh(self) -> None:
        for server in self._servers:
            server.refresh_rights()
