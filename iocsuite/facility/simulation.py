"""The simulator process: the hardware of all subsystems, and the SIM: PVs that are the only door to it."""

import random
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, Final, NamedTuple, TypeVar

import numpy as np

from drivers.plant.clock import PlantClock
from drivers.plant.imperfections import AnalogInput, ControllerFaults
from iocs.declare import add_button, add_number, add_text
from iocsuite.facility import registry
from iocsuite.facility.files import read_or_set_aside, write_json
from iocsuite.facility.site import Site
from records import Ao, Bo, Ioc, Longin
from records.core import clock
from records.core.convert import fit

T = TypeVar("T")

MAX_SPEED: Final = 1000


class FaultMagnitude(NamedTuple):
    """The PV that says how bad a fault is. By default it is a percentage, which becomes a fraction."""

    name: str
    description: str
    initial: float
    most: float = 100
    units: str = "%"
    scale: float = 0.01


class Simulation:
    """What a subsystem's `simulate` builds on. Start servers with `ioc.service`, loops with `ioc.background`.

    The names given to `fault`, `sized_fault`, `event` and `number` get the prefix SIM:.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.ioc = Ioc("SIM")
        self.pvs = self.ioc.group("SIM:")
        self.clock = PlantClock(clock.monotonic)
        self.hardware: dict[
            str, Any
        ] = {}  # the models by device name, for tests that judge by the true state
        self._shared: dict[object, Any] = {}
        self.number(
            "SPEED", "Plant seconds in each real second", self.clock.set_speed, 1, (0, MAX_SPEED), "x"
        )
        self._lasting: dict[str, Bo] = {}
        self._count = self.pvs.add(
            Longin, "FAULTS", "Lasting faults that are on", VAL=0, HIGH=1, HSV="MINOR", archive=True
        )
        self._list = add_text(self.pvs, "FAULT_LIST", "Their names", 4096)
        add_button(self.pvs, "END_FAULTS", "End them all", self._end_faults, "End")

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

    async def _end_faults(self) -> None:
        for record in list(self._lasting.values()):
            await record.put(0)

    def event(self, name: str, description: str, fire: Callable[[], object]) -> Bo:
        """A fault that happens once each time 1 is written."""
        return add_button(self.pvs, name, description, fire, "Fire", archive=True)

    def sized_fault(
        self, name: str, description: str, apply: Callable[[float], object], magnitude: FaultMagnitude
    ) -> None:
        """A fault that lasts, with a second PV for its size. `apply` gets that size, or 0 while it is off."""

        def update(_: object) -> None:
            apply(size.VAL * magnitude.scale if switch.VAL else 0.0)

        switch = self.fault(name, description, update)
        size = self.number(
            magnitude.name,
            magnitude.description,
            update,
            magnitude.initial,
            (0, magnitude.most),
            magnitude.units,
        )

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
        return add_number(
            self.pvs, name, description, limits, apply, VAL=initial, EGU=units, PREC=2, archive=True
        )

    def input_faults(self, prefix: str, signal: str, *inputs: AnalogInput) -> None:
        """STUCK, ZERO and SATURATE after `prefix`, for the ADC channels that read `signal`."""

        def switch(mode: str, on: bool) -> None:
            for each in inputs:
                setattr(each, mode, on)

        self.fault(prefix + "STUCK", fit(f"{signal} sticks", 41), partial(switch, "stuck"))
        self.fault(prefix + "ZERO", fit(f"{signal} reads zero", 41), partial(switch, "zero"))
        self.fault(prefix + "SATURATE", fit(f"{signal} saturates", 41), partial(switch, "saturated"))

    def controller_faults(self, prefix: str, faults: ControllerFaults) -> None:
        """APP_HANG, IGNORE_ORDERS and LOSE_REPLIES after `prefix`."""
        self.fault(
            prefix + "APP_HANG", "It answers, but its application hangs", partial(setattr, faults, "hung")
        )
        self.fault(
            prefix + "IGNORE_ORDERS",
            "Orders are taken and not acted on",
            partial(setattr, faults, "ignores_orders"),
        )
        self.fault(
            prefix + "LOSE_REPLIES",
            "Orders act, and their replies are lost",
            partial(setattr, faults, "loses_replies"),
        )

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

    def load_memory(self, device: str, version: int, **required: type) -> dict[str, Any] | None:
        """What a device last kept in its non-volatile memory."""
        return (
            None
            if self.site.listing
            else read_or_set_aside(self.site.data / "simulator" / f"{device}.json", version, **required)
        )

    def save_memory(self, device: str, version: int, content: dict[str, Any]) -> None:
        write_json(self.site.data / "simulator" / f"{device}.json", version, content)


def build_simulator(site: Site) -> Ioc:
    return simulation_of(site).ioc


def simulation_of(site: Site) -> Simulation:
    simulation = Simulation(site)
    for name in site.names:
        if (simulate := registry.load(name).simulate) is not None:
            simulate(site.facility.config(name), simulation)
    return simulation
