"""The RF IOC: a highway for each node, a task for each unit, and the loggers."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from drivers.camac.client import Camac
from drivers.link import Address
from drivers.timing import ticks
from iocs.device_status import first_contact
from iocs.permits import Permits
from iocs.rf.config import Node, RfConfig, unit_name
from iocs.rf.controls import Controls
from iocs.rf.crate import UnitCrate
from iocs.rf.groups import HighwayCounters, UnitGroup
from iocs.rf.loggers import UnitLog
from iocs.rf.store import Store
from iocs.rf.unit import Unit
from iocs.rf.writer import Writer
from iocs.subsystem_ioc import SubsystemIoc
from records import Ioc, Severity, Status, Stringin


def build_ioc(
    config: RfConfig, addresses: Mapping[str, Address], folder: Path, *, keep_state: bool = True
) -> Ioc:
    """`addresses` gives each node's serial driver. The logs and the state of the runs go under `folder`."""
    return _Builder(config, addresses, folder, keep_state).ioc


def _force_off(units: Sequence[Unit], reason: str) -> None:
    for unit in units:
        unit.orders.force_off(reason)


class _Builder:
    def __init__(
        self, config: RfConfig, addresses: Mapping[str, Address], folder: Path, keep_state: bool
    ) -> None:
        self.ioc = SubsystemIoc("RF", folder if keep_state else None)
        self._config = config
        self._pvs = self.ioc.group("RF:")
        self._log_status = self._pvs.add(
            Stringin, "LOG:STATUS", "Whether the logs can be written", archive=True
        )
        self._writer = Writer(folder, self._show_log_fault)
        self._members: list[tuple[Unit, Controls]] = []
        self._nodes: list[UnitGroup] = []
        self._summaries: list[UnitGroup | HighwayCounters] = []
        self.ioc.service(self._keeping_runs)  # first, since a lost permit changes a run
        for name, node in config.nodes.items():
            self._add_node(name, node, Camac(addresses[name]))
        self._summaries.append(UnitGroup(self._pvs.group("ALL:"), self._members, self._nodes))
        self.ioc.background(self._summarise)
        self.ioc.background(self._write_logs)

    def _add_node(self, name: str, node: Node, camac: Camac) -> None:
        self.ioc.background(camac.keep_open)  # before the tasks that use it
        highway = f"simulated {name}" if node.address is None else "{}:{}".format(*node.address)
        members = [
            self._add_unit(number, UnitCrate(camac, crate), f"{highway} crate {crate}")
            for crate, number in enumerate(node.units, 1)
        ]
        units = [unit for unit, _ in members]
        self._members += members
        self._nodes.append(UnitGroup(self._pvs.group(f"{name}:"), members))
        self._summaries.append(self._nodes[-1])
        self._summaries.append(HighwayCounters(self._pvs.group(f"{name}:HWY:"), camac, units))
        permits = Permits(self.ioc, self._pvs.group(f"{name}:"), node.permits, partial(_force_off, units))
        for unit in units:
            unit.orders.permits = permits
        logs = self._config.logs
        self.ioc.background(partial(self._sample, units, UnitLog.fast, logs.fast_interval))
        self.ioc.background(partial(self._sample, units, UnitLog.full, logs.full_interval))

    def _add_unit(self, number: int, crate: UnitCrate, wiring: str) -> tuple[Unit, Controls]:
        name = unit_name(number)
        pvs = self._pvs.group(f"{name}:")
        log = UnitLog(name, crate, self._writer, self._config.logs)
        store = Store(self.ioc.state_file(f"state/{name}", {"": wiring}))
        self.ioc.wire(pvs.prefix, wiring)
        unit = Unit(pvs, crate, log, self._writer, self._config.conditioning, store)
        self.ioc.background(unit.device_status.watched(unit.run))
        self.ioc.background(unit.orders.move_phase)
        return unit, Controls(pvs, unit)

    @contextlib.asynccontextmanager
    async def _keeping_runs(self) -> AsyncIterator[None]:
        for _, controls in self._members:
            controls.restore(self.ioc.state_faults.discarded)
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
