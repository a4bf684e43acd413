"""A message tree and its communicator, joined without sockets or clocks."""

import random
import tomllib

from drivers.udc.communicator import Communicator
from drivers.udc.protocol import write_order
from iocs.udc.config import UdcConfig
from iocs.udc.image import Image
from iocsuite.facility import registry
from iocsuite.subsystems.udc.tree import Tree


def builtin_table():
    return tomllib.loads(registry.builtin_table("udc"))["udc"]


class Watcher:
    def __init__(self, layout):
        self.image = Image(layout)
        self.reports = self.misses = 0

    def reported(self, crg, time):
        self.reports += 1
        self.image.update(crg, time)

    def missed(self):
        self.misses += 1


class Rig:
    """The named stations of the built-in tree, or all of it."""

    def __init__(self, *names, retries=10, seed=0):
        table = builtin_table()
        if names:
            table = {"stations": {name: table["stations"][name] for name in names}}
            for station in table["stations"].values():
                for key in {"wired_to", "slits"} & station.keys():
                    station[key] = [other for other in station[key] if other in names]
        self.config = UdcConfig.model_validate(table)
        self.tree = Tree(self.config, lambda name: random.Random(f"{seed} {name}"))
        self.boards = self.tree.boards
        self.communicator = Communicator(retries)
        self.watchers = {name: Watcher(each.layout) for name, each in self.config.stations.items()}
        self.images = {name: watcher.image for name, watcher in self.watchers.items()}
        self.stations = {
            name: self.communicator.add(each.number, self.watchers[name])
            for name, each in self.config.stations.items()
        }
        self.now = 0.0
        self.run(0.2)

    def __getitem__(self, pv):
        station, _, register = pv.partition(":")
        return self.images[station].values[register]

    def sweep(self):
        signal = self.communicator.begin(self.stations.values(), self.now)
        self.communicator.finish(self.tree.brancher.carry(signal))

    def run(self, seconds, speed=1):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.tree.tick(0.1 * speed)
            self.sweep()

    def until(self, condition, seconds=60, speed=1):
        for _ in range(seconds * 10):
            if condition():
                return
            self.run(0.1, speed)
        raise AssertionError(f"not within {seconds} s")

    def order(self, name, message):
        outcomes = []
        self.stations[name].order(message, outcomes.append)
        while not outcomes:
            self.sweep()
        if isinstance(outcomes[0], Exception):
            raise outcomes[0]
        return outcomes[0]

    def put(self, pv, value):
        station, _, name = pv.partition(":")
        register = self.boards[station].layout.by_name[name]
        self.order(station, write_order(register.offset, register.encode(value)))

    def open_stopper(self):
        self.put("STOPPER:PERMIT", 60_000)
        self.put("STOPPER:OPEN", 1)
        self.run(0.3)
        assert self["STOPPER:OPEN_RB"]
