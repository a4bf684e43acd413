"""The UDC IOC, and its cycle: sweep the tree, check the interlocks, publish."""

import math
from pathlib import Path

from drivers.link import Address
from drivers.sdlc.client import Fibre
from drivers.timing import ticks
from drivers.udc.client import TreeClient
from drivers.udc.communicator import Communicator
from iocs.declare import update, wrapped
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.subsystem_ioc import SubsystemIoc
from iocs.udc.config import UdcConfig
from iocs.udc.memory import MemoryRecords
from iocs.udc.scans import ScanRecords
from iocs.udc.station import StationRecords
from iocs.udc.stopper_interlock import StopperInterlock
from records import Ai, Ioc, Longin, Status
from records.core import clock


def build_ioc(config: UdcConfig, address: Address, folder: Path | None = None) -> Ioc:
    ioc = SubsystemIoc("UDC", folder)
    tree = _Tree(ioc, config, address)
    ioc.background(tree.device_status.watched(tree.client.run))
    ioc.background(tree.device_status.watched(tree.cycle))
    ioc.background(tree.keep_statistics)
    return ioc


class _Tree:
    def __init__(self, ioc: SubsystemIoc, config: UdcConfig, address: Address) -> None:
        pvs = ioc.group("UDC:")
        self._config = config
        self._communicator = Communicator(retries=math.ceil(config.stale_after / config.period))
        self.client = client = TreeClient(self._communicator, Fibre(address, config.stale_after))
        own = pvs.group("TREE:")
        operator_log = OperatorLog(own)
        self.device_status = DeviceStatus(own, "the brancher", operator_log, deadline=config.permit_seconds)
        self.device_status.on_loss(self._on_loss)
        self._stations = {
            name: StationRecords(
                pvs.group(f"{name}:"),
                name,
                station,
                self._communicator,
                client,
                operator_log,
                config.permit_seconds,
            )
            for name, station in config.stations.items()
        }
        for name, station in config.stations.items():
            ioc.wire(f"UDC:{name}:", [config.address, station.number, station.type])
        self._scans = [
            ScanRecords(pvs.group(f"{name}:"), self._stations[name], client)
            for name in config.of_type("profile", "probe")
        ]
        self._stopper_interlock = None
        if config.stopper is not None:
            file = ioc.state_file("latch", {"": [config.address, config.stations[config.stopper].number]})
            self._stopper_interlock = StopperInterlock(
                pvs.group("ILK:"), config, self._stations, client, file
            )
        MemoryRecords(pvs.group("MEM:"), self._stations, client)
        count = len(self._stations)
        self._answering = own.add(
            Longin, "STATIONS", "Stations that answer", HOPR=count, LOW=count - 1, LSV="MAJOR", archive=True
        )
        self._sweep = own.add(Ai, "SWEEP", "Time to poll all stations", EGU="ms", PREC=1, VAL=0)
        self._refresh = own.add(
            Ai,
            "REFRESH",
            "Longest refresh in the last second",
            EGU="ms",
            PREC=1,
            ADEL=10,
            VAL=0,
            archive=True,
        )
        self._damaged = own.add(Longin, "BAD_FRAMES", "Damaged frames heard", VAL=0, archive=True)
        self._resent = own.add(Longin, "RESENT", "Orders sent again", VAL=0, archive=True)

    def _on_loss(self, reason: str, status: Status) -> None:
        """A lost brancher is left to the cycle, which allows for `stale_after`. A lost cycle is not."""
        if status is not Status.COMM:
            for station in self._stations.values():
                station.device_status.lost(reason, status)
            self._answering.set(0)
            if self._stopper_interlock is not None:
                self._stopper_interlock.withdraw(reason, status)

    async def cycle(self) -> None:
        start_ends = clock.monotonic() + self._config.start_within
        async for began in ticks(self._config.period):
            if self._stopper_interlock is not None:
                self._stopper_interlock.withdraw_if_lapsed(began)
            # The sweep comes first, so that a pause of this process alone does not make the data look stale.
            swept = await self.client.sweep(self._config.period)
            now = clock.monotonic()
            if self._stopper_interlock is not None:
                self._stopper_interlock.check(now)
            oldest = now - self._config.stale_after
            for station in self._stations.values():
                station.review(oldest, now <= start_ends)
            for scan in self._scans:
                scan.review()
            update(self._answering, sum(station.device_status.online for station in self._stations.values()))
            if self.client.problem is not None:
                if self.device_status.online:
                    self.device_status.error()
                self.device_status.lost(self.client.problem)
            elif swept:
                self.device_status.good()
            self.device_status.extend(0)

    async def keep_statistics(self) -> None:
        async for _ in ticks(1.0):
            stations = self._stations.values()
            self._sweep.set(1000 * self.client.sweep_seconds)
            self._refresh.set(1000 * max(station.longest_gap for station in stations))
            self._damaged.set(wrapped(self._communicator.damaged))
            self._resent.set(wrapped(sum(station.station.link.retransmitted for station in stations)))
            for station in stations:
                station.longest_gap = 0.0
                station.publish_dump()
