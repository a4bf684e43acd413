"""The IOC of a subsystem: an `Ioc` with strict rules for puts, and with state that outlives `kill -9`."""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from drivers.timing import ticks
from iocs.declare import add_button, add_text
from iocs.lock_outs import LockOuts
from iocs.operator_log import OperatorLog
from iocs.orders import LoggedRefusal, OrderLost
from iocs.put_rules import PutRules
from iocs.state_file import StateFile, Wiring
from records import Bi, DeviceError, Group, Ioc, Record, Refused
from records.core.errors import reason_of
from records.core.notify import Done
from records.group import AUTOSAVE_INFO

log = logging.getLogger(__name__)


class StateFaults:
    """Adds STATE_FAULT, which alarms while saving fails, and after saved state was discarded until STATE_ACK."""

    def __init__(self, pvs: Group) -> None:
        self._discarded: list[str] = []
        self._unsaved: dict[Path, str] = {}
        self._fault = pvs.add(
            Bi,
            "STATE_FAULT",
            "Saved state was lost, or cannot be saved",
            states=("OK", "Fault"),
            OSV="MAJOR",
            VAL=0,
        )
        self._text = add_text(pvs, "STATE_MSG", "Which files, and why", 2048)
        add_button(pvs, "STATE_ACK", "Acknowledge discarded state", self._acknowledge, "Acknowledge")

    def discarded(self, text: str) -> None:
        log.error("%s", text)
        self._discarded.append(text)
        self._show()

    def cannot_save(self, path: Path, reason: str) -> None:
        if reason == self._unsaved.get(path, ""):
            return
        if reason:
            log.error("%s cannot be saved, and would not outlast a restart: %s", path, reason)
            self._unsaved[path] = reason
        else:
            del self._unsaved[path]
        self._show()

    def _acknowledge(self) -> None:
        self._discarded.clear()
        self._show()

    def _show(self) -> None:
        lines = [*self._discarded, *(f"{path} cannot be saved: {why}" for path, why in self._unsaved.items())]
        self._fault.set(bool(lines))
        self._text.set("\n".join(lines))


class SubsystemIoc(Ioc):
    """`folder` holds its state files. Without one they live in memory."""

    def __init__(self, name: str, folder: Path | None = None) -> None:
        super().__init__(name)
        self.folder = folder
        self.operator_logs: dict[str, OperatorLog] = {}  # by prefix. Each enters itself.
        self.state_faults = StateFaults(self.group(f"IOC:{name}:"))
        self._wiring: dict[str, Any] = {}
        self.service(self._watching_autosave)

    def state_file(self, name: str, wiring: Wiring | None = None) -> StateFile:
        return StateFile(
            None if self.folder is None else self.folder / f"{name}.json", self.state_faults, wiring
        )

    def wire(self, prefix: str, wiring: object) -> None:
        """Say what hardware the records with this prefix stand for. If that changes, autosave restores none."""
        self._wiring[prefix] = json.loads(json.dumps(wiring))

    def initialize(self) -> None:
        if self.initialized:
            return
        before = self.state_file("wiring").load(lambda saved: dict(saved.get("prefixes", {})))
        rewired = tuple(prefix for prefix, now in self._wiring.items() if before.get(prefix, now) != now)
        vetoed: dict[str, None] = {}

        def veto(name: str) -> str:
            if not name.startswith(rewired):
                return ""
            vetoed[next(filter(name.startswith, rewired))] = None
            return "it was saved for other hardware"

        for save_set in self.save_sets.values():
            save_set.veto = veto
        super().initialize()
        if vetoed:
            self.state_faults.discarded(f"the settings of {' '.join(vetoed)} were saved for other hardware")
        for text in (text for save_set in self.save_sets.values() for text in save_set.damaged):
            self.state_faults.discarded(text)
        lock_outs = LockOuts(self.state_file("lock-outs"))
        rules = PutRules(self._report_failure, self._after_save, lock_outs)
        for record in self:
            rules.apply_to(record)
        if left_out := lock_outs.restore({record.NAME: record for record in self}, rewired):
            self.state_faults.discarded(f"{' '.join(left_out)[:200]} were saved for other hardware")

    @contextlib.asynccontextmanager
    async def _watching_autosave(self) -> AsyncIterator[None]:
        """Autosave has by now replaced what was saved for other hardware, so the new wiring can be recorded."""

        async def watch() -> None:
            async for _ in ticks(1):
                self._show_autosave_faults()

        if self._wiring and self.save_sets:
            self.state_file("wiring").save({"prefixes": self._wiring})
        if self.save_sets:
            self.spawn(watch())
        yield

    def _show_autosave_faults(self) -> None:
        for save_set in self.save_sets.values():
            self.state_faults.cannot_save(save_set.path, save_set.fault.rpartition(": ")[2])

    async def save_settings(self) -> None:
        """Returns once the autosaved fields are on the disk, or STATE_FAULT says that they are not."""
        await asyncio.gather(*(save_set.save() for save_set in self.save_sets.values()))
        self._show_autosave_faults()

    def _after_save(self, record: Record, done: Done) -> Done:
        if AUTOSAVE_INFO not in record.info or not self.save_sets:
            return done

        async def save_first() -> None:
            await self.save_settings()
            done(None)

        return lambda error: self.spawn(save_first()) if error is None else done(error)

    def _report_failure(self, record: Record, asked: str, error: Exception) -> None:
        """A failed put goes in the operator's log that is nearest to its record."""
        if isinstance(error, LoggedRefusal | OrderLost):
            return
        if not isinstance(error, Refused | DeviceError | OSError | EOFError):
            log.error("%s failed while writing", record.NAME, exc_info=error)
        prefix = max(
            (each for each in self.operator_logs if record.NAME.startswith(each)), key=len, default=""
        )
        how = "refused" if isinstance(error, Refused) else "failed"
        text = f"{record.NAME.removeprefix(prefix)} {asked} {how}: {reason_of(error)}"
        if prefix in self.operator_logs:
            self.operator_logs[prefix].note(text, logging.WARNING)
        else:
            log.warning("%s", text)
