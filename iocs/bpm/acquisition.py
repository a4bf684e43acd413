"""Putting shots together from what the nodes report. No PVs and no I/O; time is passed in."""

from collections import deque
from typing import Final

import numpy as np

from drivers.optvme.protocol import ShotFrames
from iocs.bpm.events import EventGenerator, NodeCounter, Timeline
from iocs.bpm.project import Project
from iocs.bpm.ring import Events, Ring
from iocs.bpm.signals import FAILED, READ, SWITCHED_OFF

NODE_TIMEOUT: Final = 0.5  # seconds for which a shot waits for a node that is online
_MOST_WAITING: Final = 20_000  # shots that a node may be ahead of the master


class Node:
    """What the acquisition knows of one node: its BPMs, its event counter and its lost shots."""

    def __init__(self, bpms: slice, timeline: Timeline) -> None:
        self.bpms = bpms
        self.online = False
        self.lost = 0  # shots in which one of its BPMs failed
        self.counter = NodeCounter(timeline)
        self.waiting: ShotFrames | None = None  # reports that came before the master's


class Acquisition:
    """Joins the nodes' reports into shots by event number, and writes them to the ring."""

    def __init__(self, project: Project, ring: Ring, generator: EventGenerator) -> None:
        self.ring = ring
        self.generator = generator
        self.running = True
        self.acquired = 0
        self.lost = 0  # shots that are missing, or in which a BPM failed
        self.cleared_ns = 0  # shots that were fired before are not counted
        self._timeline = Timeline()
        self._marks = np.zeros(len(project.bpms), np.uint8)
        self._open: deque[tuple[float, Events]] = deque()  # with the time at which the master reported them
        self.nodes: dict[str, Node] = {}
        first = 0
        for name, bpms in project.nodes.items():
            self.nodes[name] = Node(slice(first, first + len(bpms)), self._timeline)
            first += len(bpms)
        self.master = self.nodes[project.master]
        self._firsts = [node.bpms.start for node in self.nodes.values()]

    def enable(self, bpm: int, enabled: bool) -> None:
        self._marks[bpm] = 0 if enabled else SWITCHED_OFF

    def report(self, node: Node, frames: ShotFrames, now: float) -> None:
        if node is self.master:
            self._lead(frames, now)
            for other in self.nodes.values():
                self._follow(other)
        else:
            parts = [frames] if node.waiting is None else [node.waiting[-_MOST_WAITING:], frames]
            node.waiting = np.concatenate(parts) if len(parts) > 1 else frames
            self._follow(node)

    def _lead(self, frames: ShotFrames, now: float) -> None:
        counts, before = frames["count"].astype(np.int64), self._timeline.newest
        offset, continues = self.generator.number(int(counts[0]), int(counts[-1]))
        events, times = counts + offset, frames["time_ns"].astype(np.int64)
        if self.running and continues and before and times[0] > self.cleared_ns:
            missed = int(events[-1]) - before - len(events)
            self.lost += missed
            self.master.lost += missed
        self._timeline.extend(events.tolist(), times.tolist())
        self.ring.open(events, times, frames["destination"])
        self._open.append((now, events))
        self.master.counter.event = self._timeline.newest
        self._fill(self.master, events, frames)

    def _follow(self, node: Node) -> None:
        if (frames := node.waiting) is None:
            return
        events = node.counter.number(
            zip((frames["count"] & 15).tolist(), frames["time_ns"].tolist(), strict=True)
        )
        node.waiting = frames[len(events) :] if len(events) < len(frames) else None
        if events:
            self._fill(node, np.array(events), frames[: len(events)])

    def _fill(self, node: Node, events: Events, frames: ShotFrames) -> None:
        # A board's state is 0 unless its link is down or a detector still inhibits its words.
        self.ring.fill(events, node.bpms, frames["words"], np.where(frames["state"], FAILED, READ))

    def finish(self, now: float) -> Events:
        """Close the shots that every node has reported or passed, or that have waited long enough."""
        reached = min((node.counter.event for node in self.nodes.values() if node.online), default=0)
        done = []
        while self._open and (self._open[0][1][-1] <= reached or now - self._open[0][0] > NODE_TIMEOUT):
            done.append(self._open.popleft()[1])
        events = np.concatenate(done) if done else np.zeros(0, np.int64)
        if done and self.running:
            failed = self.ring.finish(events, self._marks) == FAILED
            self._count(failed[self.ring.times(events) > self.cleared_ns] if self.cleared_ns else failed)
        elif done:
            self.ring.discard(events)
        return events if self.running else events[:0]

    def _count(self, failed: np.ndarray[tuple[int, ...], np.dtype[np.bool_]]) -> None:
        self.acquired += len(failed)
        if failed.any():
            self.lost += int(failed.any(axis=1).sum())
            by_node = np.logical_or.reduceat(failed, self._firsts, axis=1).sum(axis=0)
            for node, count in zip(self.nodes.values(), by_node.tolist(), strict=True):
                node.lost += count

    def clear_counts(self) -> None:
        self.acquired = self.lost = 0
        for node in self.nodes.values():
            node.lost = node.counter.corrections = 0
