"""The BPM IOC: the links to the nodes, and the PVs of the acquisition's health."""

import asyncio
import contextlib
import logging
import math
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Final

import numpy as np

from drivers.link import Address, stay_connected
from drivers.optvme.client import CrateClient, connect
from drivers.optvme.protocol import ShotFrames
from drivers.timing import at_most, ticks
from iocs.bpm.acquisition import Acquisition, Node
from iocs.bpm.config import RING_SECONDS, BpmConfig, Detector, board_places
from iocs.bpm.detectors import FAULTS, DetectorCheck
from iocs.bpm.display import REFERENCE_KEY, ShotDisplay
from iocs.bpm.events import EventGenerator
from iocs.bpm.gun import DEADLINE, Gun, read_epoch
from iocs.bpm.project import Project
from iocs.bpm.ring import Events, Ring
from iocs.bpm.server import RingServer
from iocs.bpm.signals import Calibration
from iocs.bpm.stamps import RisingStamps
from iocs.bpm.stuck import StuckWords
from iocs.declare import add_button, add_switch, wrapped
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.subsystem_ioc import SubsystemIoc
from records import Ai, Bi, Group, Int64in, Ioc, Longin, Status
from records.core import clock

_CHECK_SECONDS: Final = 0.5
_LONGEST_REST: Final = 0.25
_MOST_SHOWN: Final = 3  # of the shots that finish together, after a stall
_RATE_SECONDS: Final = 2.0
_RETELL_SECONDS: Final = 60.0  # without a detector's fault, after which it is logged again
_UNSOUND: Final = 0x40  # added to a board's state, which makes its BPM fail


def build_ioc(
    config: BpmConfig, project: Project, addresses: Mapping[str, Address], ring_address: Address,
    folder: Path | None = None,
) -> Ioc:  # fmt: skip
    ioc = SubsystemIoc("BPM", folder)
    size = max(config.ring_size, project.ring_size, math.ceil(1.1 * RING_SECONDS * config.max_rate))
    events = EventGenerator(ioc.state_file("events"))
    acquisition = Acquisition(project, Ring(size, Calibration(config, project)), events)
    station = _Station(ioc, config, project, acquisition)
    Gun(ioc, config, addresses[project.master], config.place_of(project.master))
    ioc.service(partial(station.serving, ring_address))
    ioc.background(station.keep_assembling)
    ioc.background(station.master.watched(station.keep_time))
    for name, address in addresses.items():
        ioc.background(station.link(name, address))
    return ioc


class _NodeHealth:
    def __init__(
        self, pvs: Group, name: str, node: Node, bpms: list[str], detector: Detector, log: OperatorLog,
        stuck: StuckWords,
    ) -> None:  # fmt: skip
        self.node = node
        self.device_status = DeviceStatus(pvs, f"node {name}", log, deadline=DEADLINE)
        self._bpms = bpms
        self._stuck = stuck
        self._check = DetectorCheck(len(bpms), detector)
        self._check.stuck[:] = stuck.of(bpms)
        self._log = log
        self._last_faults: dict[tuple[int, int], float] = {}  # when each BPM last had each
        self.tried = asyncio.Event()
        self.reports: list[ShotFrames] = []
        self.reported_ns = 0  # the time of its last shot
        self._lost = pvs.add(Longin, "LOST", "Shots in which one of its BPMs failed", VAL=0, archive=True)
        self._corrections = pvs.add(Longin, "CORRECTIONS", "Times that it corrected its event number", VAL=0)

    def take_reports(self, now: float) -> ShotFrames:
        """In which a BPM with an unsound detector has failed."""
        frames, self.reports = np.concatenate(self.reports), []
        before = self._check.stuck
        faults = np.where(frames["state"], 0, self._check.faults(frames["words"]))
        if self._check.stuck is not before and (self._check.stuck != before).any():
            self._stuck.note(self._bpms, self._check.stuck.tolist())
        if faults.any():
            frames["state"][faults > 0] = _UNSOUND
            for bpm, fault in sorted(
                {*zip(faults.nonzero()[1].tolist(), faults[faults > 0].tolist(), strict=True)}
            ):
                if now - self._last_faults.get((bpm, fault), -math.inf) > _RETELL_SECONDS:
                    self._log.note(f"{self._bpms[bpm]}: a detector {FAULTS[fault]}", logging.WARNING)
                self._last_faults[bpm, fault] = now
        return frames

    def show(self, time_ns: int) -> None:
        self._lost.set(wrapped(self.node.lost), time_ns=time_ns)
        self._corrections.set(wrapped(self.node.counter.corrections), time_ns=time_ns)


class _Station:
    def __init__(
        self, ioc: SubsystemIoc, config: BpmConfig, project: Project, acquisition: Acquisition
    ) -> None:
        pvs, gun = ioc.group("LI:BPM:"), ioc.group("LI:GUN:")
        log, wiring = OperatorLog(pvs), project.wiring(config)
        for bpm, place in wiring.items():
            ioc.wire(f"{pvs.prefix}{bpm}:", place)
        reference = ioc.state_file("reference", {REFERENCE_KEY + bpm: place for bpm, place in wiring.items()})
        stuck = StuckWords(ioc, wiring)
        self._ioc = ioc
        self._counts_file = ioc.state_file("counts")
        acquisition.cleared_ns = self._counts_file.load(_parse_cleared)
        self._count_stamps = RisingStamps()
        self._acquisition = acquisition
        self._ring = acquisition.ring
        self._nodes = {
            name: _NodeHealth(
                pvs.group(f"{name.upper()}:"), name, node, project.nodes[name], config.detector, log, stuck
            )
            for name, node in acquisition.nodes.items()
        }
        for health in self._nodes.values():
            health.device_status.on_loss(partial(self._on_loss, health))
        master = self.master = self._nodes[project.master].device_status
        self._display = ShotDisplay(pvs, self._ring.layout, master, acquisition.enable, reference)
        self._server = RingServer(self._ring, self._note_stored)
        self._spacing_ns = 0.99e9 / config.display_rate
        self._shown_ns = self._stored = 0
        self._unshown: int | None = None
        self._recent: deque[tuple[int, int]] = deque(maxlen=1000)  # the last event and time of each report
        self._heard = self._ticked = -math.inf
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
        for record in self._ioc:  # one that has not processed would otherwise go back to 1990
            record.stamp = self._ioc.now()
        self._display.stamps.next()
        self._count_stamps.next()
        with contextlib.closing(self._acquisition.generator):
            async with self._server.serving(address):
                yield

    # The nodes.

    def link(self, name: str, address: Address) -> Callable[[], Awaitable[None]]:
        health = self._nodes[name]

        async def keep_linked() -> None:
            communicate, lose = partial(self._communicate, health), partial(self._lose, health)
            await stay_connected(partial(connect, address), communicate, lose, _CHECK_SECONDS)

        return health.device_status.watched(keep_linked)

    def _lose(self, health: _NodeHealth, reason: str) -> None:
        health.device_status.error()
        health.device_status.lost(reason)

    def _on_loss(self, health: _NodeHealth, reason: str, status: Status) -> None:
        if health.node is self._acquisition.master:
            self._finish(math.inf)  # now, or a late shot would clear the alarms
            self._show_newest()
        health.node.online = False
        health.tried.set()

    async def _communicate(self, health: _NodeHealth, client: CrateClient) -> None:
        node = health.node
        is_master = node is self._acquisition.master
        if is_master:
            self._acquisition.generator.follow(await read_epoch(client))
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
            asked = clock.monotonic()
            await client.access([])
            # Without `keep_time`, no shot would time out and the rate would stand still.
            if clock.monotonic() - (min(asked, self._ticked) if is_master else asked) < DEADLINE / 2:
                node.online = True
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
            if health.reports:
                frames = health.take_reports(now)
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
            self._display.show(shot)
        if self._display.has_shot:
            self._has_shown.set()
        if events[-1] == self._unshown:
            self._unshown = None

    def _show_newest(self) -> None:
        if self._unshown is not None:
            self._show(np.array([self._unshown]))

    def _show_counts(self, shot_ns: int | None) -> None:
        time_ns = self._count_stamps.next(shot_ns)
        self._lost.set(wrapped(self._acquisition.lost), time_ns=time_ns)
        self._acquired.set(self._acquisition.acquired, time_ns=time_ns)
        for health in self._nodes.values():
            health.show(time_ns)

    def _clear(self) -> None:
        self._acquisition.clear_counts()
        self._acquisition.cleared_ns = self._reported_ns()
        self._counts_file.save({"cleared_ns": self._acquisition.cleared_ns})
        self._show_counts(None)

    def _reported_ns(self) -> int:
        """By the master's clock."""
        return self._recent[-1][1] if self._recent else self._acquisition.cleared_ns

    def _note_stored(self, event: int) -> None:
        self._stored = event
        self._acquisition.generator.skip_past(event)

    async def keep_time(self) -> None:
        before = clock.monotonic()
        async for now in ticks(0.25):
            self._finish(before)  # the last tick's time, so that what came during a stall has been read
            before = self._ticked = now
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


def _parse_cleared(saved: dict[str, Any]) -> int:
    """A time that lies ahead is of a clock that has since been set back."""
    cleared_ns = int(saved.get("cleared_ns", 0))
    return cleared_ns if 0 < cleared_ns < clock.time_ns() + 10**9 else 0
