"""The RF IOC: a highway for each node, a task for each unit, and the loggers."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from drivers.camac.client import Camac
from drivers.link import Address
from drivers.timing import ticks
from iocs.device_status import first_contact
from iocs.rf.config import RfConfig, unit_name
from iocs.rf.controls import Controls
from iocs.rf.crate import UnitCrate
from iocs.rf.groups import HighwayCounters, UnitGroup
from iocs.rf.loggers import UnitLog
from iocs.rf.unit import Unit
from iocs.rf.writer import Writer
from records import Ioc, Severity, Status, Stringin


def build_ioc(config: RfConfig, addresses: Mapping[str, Address], folder: Path) -> Ioc:
    """`addresses` gives each node's serial driver. The logs and the state of the runs go under `folder`."""
    return _Builder(config, addresses, folder).ioc


class _Builder:
    def __init__(self, config: RfConfig, addresses: Mapping[str, Address], folder: Path) -> None:
        self.ioc = Ioc("RF")
        self._config = config
        self._pvs = self.ioc.group("RF:")
        self._log_status = self._pvs.add(
            Stringin, "LOG:STATUS", "Whether the logs can be written", archive=True
        )
        self._writer = Writer(folder, self._show_log_fault)
        self._members: list[tuple[Unit, Controls]] = []
        self._summaries: list[UnitGroup | HighwayCounters] = []
        for name, node in config.nodes.items():
            self._add_node(name, node.units, Camac(addresses[name]))
        self._summaries.append(UnitGroup(self._pvs.group("ALL:"), self._members))
        self.ioc.service(self._keeping_runs)
        self.ioc.background(self._summarise)
        self.ioc.background(self._write_logs)

    def _add_node(self, name: str, numbers: Sequence[int], camac: Camac) -> None:
        members = [self._add_unit(number, UnitCrate(camac, crate)) for crate, number in enumerate(numbers, 1)]
        units = [unit for unit, _ in members]
        self._members += members
        self._summaries.append(UnitGroup(self._pvs.group(f"{name}:"), members))
        self._summaries.append(HighwayCounters(self._pvs.group(f"{name}:HWY:"), camac, units))
        self.ioc.service(lambda: camac)
        logs = self._config.logs
        self.ioc.background(partial(self._sample, units, UnitLog.fast, logs.fast_interval))
        self.ioc.background(partial(self._sample, units, UnitLog.full, logs.full_interval))

    def _add_unit(self, number: int, crate: UnitCrate) -> tuple[Unit, Controls]:
        name = unit_name(number)
        pvs = self._pvs.group(f"{name}:")
        log = UnitLog(name, crate, self._writer, self._config.logs)
        unit = Unit(pvs, name, crate, log, self._writer, self._config.conditioning)
        self.ioc.background(unit.run)
        return unit, Controls(pvs, unit)

    @contextlib.asynccontextmanager
    async def _keeping_runs(self) -> AsyncIterator[None]:
        for unit, controls in self._members:
            controls.adopt_parameters()
            unit.restore()
        try:
            yield
        finally:
            await self._writer.flush()

    async def _summarise(self) -> None:
        await first_contact(self.ioc)
        async for _ in ticks(1.0):
            for summary in self._summaries:
                summary.refresh()

    async def _sample(
        self, units: Sequence[Unit], take: Callable[[UnitLog], Awaitable[None]], interval: float
    ) -> None:
        """One unit after the other, so that a cycle waits for no more than one of them."""
        await first_contact(self.ioc)
        async for _ in ticks(interval):
            for unit in units:
                await take(unit.log)

    async def _write_logs(self) -> None:
        async for _ in ticks(self._config.logs.intl_interval):
            await self._writer.flush()

    def _show_log_fault(self, fault: str) -> None:
        if (fault or "OK") != self._log_status.VAL:
            self._log_status.set(fault or "OK", Severity.MAJOR if fault else Severity.NO_ALARM, Status.WRITE)
