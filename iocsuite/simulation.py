"""The simulator process: the hardware of all subsystems, and the SIM: PVs that are the only door to it."""

import math
import random
import zlib
from collections.abc import Callable
from typing import Any, Final, TypeVar

import numpy as np

from drivers.plant.clock import PlantClock
from iocsuite import subsystems
from iocsuite.files import read_json, write_json
from iocsuite.site import Site
from records import Ao, Bo, Ioc, Longin, Refused, Waveform

T = TypeVar("T")

MAX_SPEED: Final = 1000


class Simulation:
    """What a subsystem's `simulate` builds on. Start servers with `ioc.service`, loops with `ioc.background`.

    The names given to `fault`, `event` and `number` get the prefix SIM:.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.ioc = Ioc("SIM")
        self.pvs = self.ioc.group("SIM:")
        self.clock = PlantClock()
        self._shared: dict[object, Any] = {}
        self.number(
            "SPEED", "Plant seconds in each real second", self.clock.set_speed, 1, (0, MAX_SPEED), "x"
        )
        self._lasting: dict[str, Bo] = {}
        self._count = self.pvs.add(
            Longin, "FAULTS", "Lasting faults that are on", VAL=0, HIGH=1, HSV="MINOR", archive=True
        )
        self._list = self.pvs.add(Waveform, "FAULT_LIST", "Their names", FTVL="CHAR", NELM=4096, VAL="")
        self.pvs.add(
            Bo, "END_FAULTS", "End them all", states=("Idle", "End"), write=self._end_faults, VAL=0, HIGH=0.2
        )

    def fault(self, name: str, description: str, switch: Callable[[bool], object]) -> Bo:
        """A fault that lasts: 1 starts it and 0 ends it."""

        def write(value: int) -> None:
            switch(bool(value))
            self._lasting.pop(name, None)
            if value:
                self._lasting[name] = record
            self._count.set(len(self._lasting))
            self._list.set("\n".join(self._lasting))

        record = self.pvs.add(
            Bo, name, description, states=("Off", "On"), write=write, VAL=0, OSV="MINOR", archive=True
        )
        return record

    async def _end_faults(self, value: int) -> None:
        for record in list(self._lasting.values()) if value else ():
            await record.put(0)

    def event(self, name: str, description: str, fire: Callable[[], object]) -> Bo:
        """A fault that happens once each time 1 is written."""
        return self.pvs.add(
            Bo, name, description, states=("Idle", "Fire"), write=lambda value: fire() if value else None, VAL=0,
            HIGH=0.2, archive=True,
        )  # fmt: skip

    def number(
        self,
        name: str,
        description: str,
        apply: Callable[[float], object],
        initial: float,
        limits: tuple[float, float],
        units: str = "",
    ) -> Ao:
        """A quantity. `apply` gets each value written, but not the initial one."""

        def write(value: float) -> None:
            if math.isnan(value):
                raise Refused("not a number")
            apply(value)

        low, high = limits
        return self.pvs.add(
            Ao, name, description, write=write, VAL=initial, DRVL=low, DRVH=high, LOPR=low, HOPR=high, EGU=units,
            PREC=2, archive=True,
        )  # fmt: skip

    def random(self, name: str) -> random.Random:
        """A stream that depends only on the facility's seed and `name`."""
        return random.Random(f"{self.site.facility.general.seed} {name}")

    def generator(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.site.facility.general.seed, zlib.crc32(name.encode())])

    def shared(self, build: Callable[["Simulation"], T]) -> T:
        """Plant that several subsystems stand on: `build` is called once, and all get its result."""
        if build not in self._shared:
            self._shared[build] = build(self)
        result: T = self._shared[build]
        return result

    def recall(self, device: str, version: int) -> dict[str, Any] | None:
        """What a device last kept in its non-volatile memory."""
        return (
            None if self.site.listing else read_json(self.site.data / "simulator" / f"{device}.json", version)
        )

    def keep(self, device: str, version: int, content: dict[str, Any]) -> None:
        write_json(self.site.data / "simulator" / f"{device}.json", version, content)


def build_simulator(site: Site) -> Ioc:
    simulation = Simulation(site)
    for name in site.names:
        if (simulate := subsystems.load(name).simulate) is not None:
            simulate(site.facility.config(name), simulation)
    return simulation.ioc
