"""The BPM IOC: the links to the nodes, and the PVs of the acquisition's health."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import AsyncIterator, Mapping
from functools import partial
from typing import Final

import numpy as np

from drivers.link import Address, stay_connected
from drivers.optvme.client import CrateClient, connect
from drivers.optvme.protocol import ShotFrames
from drivers.timing import at_most, ticks
from iocs.bpm.acquisition import Acquisition, Node
from iocs.bpm.config import RING_SECONDS, BpmConfig, board_places
from iocs.bpm.display import ShotDisplay
from iocs.bpm.events import EventGenerator
from iocs.bpm.gun import Gun
from iocs.bpm.project import Project
from iocs.bpm.ring import Events, Ring
from iocs.bpm.server import RingServer
from iocs.bpm.signals import Calibration
from iocs.declare import add_button, add_switch, wrapped
from iocs.device_status import DeviceStatus
from iocs.statefile import StateFile
from records import Ai, Bi, Group, Int64in, Ioc, Longin
from records.core import clock

_CHECK_SECONDS: Final = 0.5
_LONGEST_REST: Final = 0.25
_MOST_SHOWN: Final = 3  # of the shots that finish together, after a stall
_RATE_SECONDS: Final = 2.0


def build_ioc(
    config: BpmConfig, project: Project, addresses: Mapping[str, Address], ring_address: Address, events: StateFile,
    reference: StateFile,
) -> Ioc:  # fmt: skip
    ioc = Ioc("BPM")
    size = max(config.ring_size, project.ring_size, math.ceil(1.1 * RING_SECONDS * config.max_rate))
    acquisition = Acquisition(project, Ring(size, Calibration(config, project)), EventGenerator(events))
    station = _Station(ioc, config, project, acquisition, reference)
    ioc.service(partial(station.serving, ring_address))
    ioc.background(station.keep_assembling)
    ioc.background(station.keep_time)
    for name, address in addresses.items():
        ioc.background(partial(station.keep_linked, name, address))
    return ioc


class _NodeHealth:
    def __init__(self, pvs: Group, name: str, node: Node) -> None:
        self.node = node
        self.device_status = DeviceStatus(pvs, f"node {name}")
        self.tried = asyncio.Event()
        self.reports: list[ShotFrames] = []
        self.reported_ns = 0  # the time of its last shot
        self._lost = pvs.add(Longin, "LOST", "Shots in which one of its BPMs failed", VAL=0, archive=True)
        self._corrections = pvs.add(Longin, "CORRECTIONS", "Times that it corrected its event number", VAL=0)

    def show(self, time_ns: int | None) -> None:
        self._lost.set(wrapped(self.node.lost), time_ns=time_ns)
        self._corrections.set(wrapped(self.node.counter.corrections), time_ns=time_ns)


class _Station:
    def __init__(
        self, ioc: Ioc, config: BpmConfig, project: Project, acquisition: Acquisition, reference: StateFile
    ) -> None:
        pvs, gun = ioc.group("LI:BPM:"), ioc.group("LI:GUN:")
        self._acquisition = acquisition
        self._ring = acquisition.ring
        self._nodes = {
            name: _NodeHealth(pvs.group(f"{name.upper()}:"), name, node)
            for name, node in acquisition.nodes.items()
        }
        master = self._nodes[project.master].device_status
        self._gun = Gun(gun, master, config.max_rate)
        self._display = ShotDisplay(pvs, self._ring.layout, master, acquisition.enable, reference)
        self._server = RingServer(self._ring, self._note_stored)
        self._spacing_ns = 0.99e9 / config.display_rate
        self._shown_ns = self._stored = 0
        self._invalid_ns = 0  # when the loss of the master last made the PVs INVALID
        self._unshown: int | None = None
        self._recent: deque[tuple[int, int]] = deque(maxlen=1000)  # the last event and time of each report
        self._heard = 0.0
        self._reported = asyncio.Event()
        self._has_shown = asyncio.Event()
        self._rate = master.invalidate_on_loss(
            gun.add(Ai, "RATE_RB", "Measured shots a second", EGU="Hz", PREC=1, archive=True)
        )
        self._add_health(pvs)

    def _add_health(self, pvs: Group) -> None:
        size = self._ring.size
        run = partial(setattr, self._acquisition, "running")
        add_switch(pvs, "RUN", "Acquire shots", run, ("Stopped", "Running"), ZSV="MINOR")
        add_button(pvs, "CLEAR", "Zero the counts", self._clear, "Clear")
        self._lost = pvs.add(Longin, "LOST", "Shots missing, or with a failed BPM", VAL=0, archive=True)
        self._acquired = pvs.add(Int64in, "SHOTS", "Shots acquired", VAL=0)
        self._filler = pvs.add(
            Bi, "FILLER", "A Filler reads the ring", states=("Absent", "Reading"), archive=True
        )
        self._backlog = pvs.add(
            Longin, "BACKLOG", "Shots in the ring that are not stored", HOPR=size, ADEL=100, archive=True
        )
        pvs.add(Longin, "RING_SIZE", "Shots that the ring holds", VAL=size)

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[None]:
        self._ring.claim_memory()
        with contextlib.closing(self._acquisition.generator):
            async with self._server.serving(address):
                yield

    # The nodes.

    async def keep_linked(self, name: str, address: Address) -> None:
        health = self._nodes[name]
        communicate, lose = partial(self._communicate, health), partial(self._lose, health)
        await stay_connected(partial(connect, address), communicate, lose, _CHECK_SECONDS)

    def _lose(self, health: _NodeHealth, reason: str) -> None:
        if health.node is self._acquisition.master:
            self._gun.lose()
            self._finish(math.inf)  # now, or a late shot would clear the alarms
            self._show_newest()
        health.device_status.error()
        health.device_status.lost(reason)
        if health.node is self._acquisition.master:
            self._invalid_ns = clock.time_ns()
        health.node.online = False
        health.tried.set()

    async def _communicate(self, health: _NodeHealth, client: CrateClient) -> None:
        node = health.node
        is_master = node is self._acquisition.master
        if is_master:
            self._acquisition.generator.follow(await self._gun.poll(client))
            await self._wait_for_others(health)
        # Shots that the crate has kept make up for a restart or a lost link. No more than fit the ring.
        after_ns = max(health.reported_ns, clock.time_ns() - int(RING_SECONDS * 1e9))
        resumes = not is_master or self._acquisition.generator.knows_counts
        boards = board_places(node.bpms.stop - node.bpms.start)
        await client.arm(boards, partial(self._report, health), after_ns if resumes else None)
        node.online = True
        health.tried.set()
        if is_master:  # so that an IOC that is ready has a shot to show, if the gun fires
            async with at_most(_CHECK_SECONDS):
                await self._has_shown.wait()
        async for _ in ticks(_CHECK_SECONDS):
            await (self._gun.poll(client) if is_master else client.access([]))
            health.device_status.good()

    async def _wait_for_others(self, master: _NodeHealth) -> None:
        """The master joins last, or its first shots would count as lost by the nodes that are about to."""
        others = [health for health in self._nodes.values() if health is not master]
        for health in others:
            if not health.node.online:
                health.tried.clear()
        async with at_most(4 * _CHECK_SECONDS):
            for health in others:
                await health.tried.wait()

    def _report(self, health: _NodeHealth, frames: ShotFrames) -> None:
        health.reports.append(frames)
        health.reported_ns = int(frames["time_ns"][-1])
        self._reported.set()

    async def keep_assembling(self) -> None:
        """Short of CPU, it takes more shots at once and shows fewer of them, and so never falls behind."""
        while True:
            await self._reported.wait()
            self._reported.clear()
            began = clock.monotonic()
            self._finish(-math.inf)  # a shot times out only on a tick
            await asyncio.sleep(min(2 * (clock.monotonic() - began), _LONGEST_REST))

    def _take_reports(self) -> None:
        now = clock.monotonic()
        for health in self._nodes.values():
            if reports := health.reports:
                frames, health.reports = np.concatenate(reports) if len(reports) > 1 else reports[0], []
                self._acquisition.report(health.node, frames, now)
                if health.node is self._acquisition.master:
                    self._heard = now
                    self._recent.append((int(frames["count"][-1]), int(frames["time_ns"][-1])))

    # The PVs.

    def _finish(self, now: float) -> None:
        self._take_reports()
        events = self._acquisition.finish(now)
        if not len(events):
            return
        self._unshown, chosen = int(events[-1]), []
        for event, time_ns in zip(events.tolist(), self._ring.times(events).tolist(), strict=True):
            if abs(time_ns - self._shown_ns) >= self._spacing_ns:
                self._shown_ns = time_ns
                chosen.append(event)
        if chosen:
            self._show(np.array(chosen[-_MOST_SHOWN:]))

    def _show(self, events: Events) -> None:
        for shot in self._ring.read(events):
            self._show_counts(int(shot["time_ns"]))
            # A shot that the crate kept from before that alarm would clear it with an earlier timestamp,
            # which archivers drop. None is kept for longer than this, so a slow clock cannot hide all shots.
            if not 0 <= self._invalid_ns - int(shot["time_ns"]) < RING_SECONDS * 1e9:
                self._display.show(shot)
        self._has_shown.set()
        if events[-1] == self._unshown:
            self._unshown = None

    def _show_newest(self) -> None:
        if self._unshown is not None:
            self._show(np.array([self._unshown]))

    def _show_counts(self, time_ns: int | None) -> None:
        self._lost.set(wrapped(self._acquisition.lost), time_ns=time_ns)
        self._acquired.set(self._acquisition.acquired, time_ns=time_ns)
        for health in self._nodes.values():
            health.show(time_ns)

    def _clear(self) -> None:
        self._acquisition.clear_counts()
        self._show_counts(None)

    def _note_stored(self, event: int) -> None:
        self._stored = event
        self._acquisition.generator.skip_past(event)

    async def keep_time(self) -> None:
        before = clock.monotonic()
        async for now in ticks(0.25):
            self._finish(before)  # the last tick's time, so that what came during a stall has been read
            before = now
            if now - self._heard > 0.1 or not self._acquisition.running:
                self._show_newest()
            self._filler.set(bool(self._server.connections))
            self._backlog.set(
                min(max(self._ring.newest - self._stored, 0), self._acquisition.acquired, self._ring.size)
            )
            if self._acquisition.master.online:
                self._rate.set(self._measured_rate(now))

    def _measured_rate(self, now: float) -> float:
        recent = self._recent
        while len(recent) > 2 and recent[-1][1] - recent[0][1] > _RATE_SECONDS * 1e9:
            recent.popleft()
        if len(recent) < 2 or recent[-1][1] <= recent[0][1] or recent[-1][0] <= recent[0][0]:
            return 0.0
        rate = 1e9 * (recent[-1][0] - recent[0][0]) / (recent[-1][1] - recent[0][1])
        return round(rate, 3) if now - self._heard < 1 + 2 / rate else 0.0
