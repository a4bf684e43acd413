"""The simulated MCUs, with the SIM: PVs that stage their faults and work their front panels."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Final

from drivers.mcu.protocol import BOARDS, INPUT_BITS, SEQUENCES, Rejected
from drivers.mcu.settings import Settings
from drivers.mcu.simulator.axis import Axis
from drivers.mcu.simulator.mechanism import Mechanism
from drivers.mcu.simulator.server import UnitServer
from drivers.mcu.simulator.unit import Unit, from_flash
from iocs.mcu import config
from iocsuite.facility.simulation import Simulation
from records import Ao, Bo, Group, Longout, Mbbo, Refused
from records.core.atomic import set_aside

log = logging.getLogger(__name__)

_FLASH_VERSION: Final = 1
_BUTTONS: Final = ("Stop", "Init", "Extract", "Insert", "Nominal", "Move to")
_JOGS: Final = {
    "Off": None,
    "Fast -": (-1, True),
    "Slow -": (-1, False),
    "Slow +": (1, False),
    "Fast +": (1, True),
}


def axis_position(simulation: Simulation, unit: str, axis: int) -> Callable[[], float]:
    """Where a mechanism truly is, in its units, whatever its MCU has counted. `axis` is from 1.

    It is always 0.0 for an axis that is not simulated.
    """
    simulated = simulation.shared(simulated_units).get(unit)
    if simulated is None or not 1 <= axis <= len(simulated.unit.axes):
        return lambda: 0.0
    to_units, place = simulated.factory[axis - 1].phy_conv, simulated.unit.axes[axis - 1].place
    return lambda: to_units(place())


def simulated_units(simulation: Simulation) -> dict[str, "SimulatedUnit"]:
    """Call it through `Simulation.shared`."""
    if "mcu" not in simulation.site.names:
        return {}
    units: dict[str, config.Unit] = simulation.site.facility.config("mcu").units
    return {
        name: SimulatedUnit(simulation, name, unit) for name, unit in units.items() if unit.address is None
    }


class SimulatedUnit:
    """One simulated MCU, with its server and its SIM: PVs."""

    def __init__(self, simulation: Simulation, name: str, table: config.Unit) -> None:
        device, prefix = f"mcu.{name}", f"LI:{name}:"
        axes = [axis.simulated for axis in table.all_axes().values()]
        self.factory = [axis.settings() for axis in axes]
        saved = _recall(simulation, device)
        settings = [*saved, *self.factory[len(saved) :]]
        self.unit = Unit(
            list(zip(map(_mechanism, axes, self.factory), settings, strict=False)),
            simulation.clock.now,
            lambda flash: simulation.save_memory(device, _FLASH_VERSION, {"axes": flash}),
        )
        simulation.hardware[device] = self
        self.server = server = UnitServer(self.unit)
        simulation.ioc.service(partial(server.serving, simulation.site.address(device)))
        simulation.fault(
            prefix + "POWER_OFF", "The MCU is switched off", lambda off: server.set_power(not off)
        )
        simulation.fault(prefix + "HANG", "Connections hang, for good", server.hang)
        simulation.controller_faults(prefix, self.unit.faults)
        simulation.fault(prefix + "ENCODER:STUCK", "Its encoders stick", self._stick_encoders)
        simulation.fault(prefix + "ENCODER:ZERO", "Its encoders read zero", self._zero_encoders)
        simulation.number(
            prefix + "STALL", "The axis that is jammed; 0 for none", self._stall, 0, (0, len(axes))
        )
        self._add_panel(simulation.pvs.group(prefix))

    def _add_panel(self, pvs: Group) -> None:
        pvs.add(
            Bo, "LOCAL", "The front panel has control", states=("Remote", "Local"), VAL=0,
            write=lambda value: self.unit.set_local(bool(value)),
        )  # fmt: skip
        self._chosen = pvs.add(
            Longout, "PANEL:AXIS", "Front panel: axis", VAL=1, DRVL=1, DRVH=len(self.unit.axes)
        )
        self._target = pvs.add(Ao, "PANEL:TARGET", "Front panel: where to move to", VAL=0, PREC=3)
        pvs.add(Mbbo, "PANEL:BUTTON", "Front panel: sequence", states=_BUTTONS, VAL=0, write=self._press)
        pvs.add(Mbbo, "PANEL:JOG", "Front panel: jog", states=tuple(_JOGS), VAL=0, write=self._jog)
        for board in range(BOARDS):
            pvs.add(
                Longout, f"IN{board + 1}", f"General inputs of board {board + 1}", VAL=0, DRVH=2**INPUT_BITS - 1,
                write=partial(self.unit.inputs.__setitem__, board),
            )  # fmt: skip

    def _stick_encoders(self, stuck: bool) -> None:
        for axis in self.unit.axes:
            axis.stick_encoder(stuck)

    def _zero_encoders(self, zero: bool) -> None:
        for axis in self.unit.axes:
            axis.encoder_reads_zero = zero

    def _stall(self, number: float) -> None:
        for each, axis in enumerate(self.unit.axes, 1):
            axis.stall(each == round(number))

    def _press(self, button: int) -> None:
        if button >= len(_BUTTONS):
            raise Refused(f"there is no button {button}")
        if _BUTTONS[button] == "Stop":
            self._operate(Axis.stop)
        elif _BUTTONS[button] == "Move to":
            self._operate(lambda axis: axis.move_to(self._target.VAL))
        else:
            self._operate(lambda axis: axis.execute(list(SEQUENCES.values())[button - 1]))

    def _jog(self, button: int) -> None:
        if button >= len(_JOGS):
            raise Refused(f"there is no button {button}")
        jog = list(_JOGS.values())[button]
        self._operate(Axis.stop if jog is None else lambda axis: axis.jog(*jog))

    def _operate(self, action: Callable[[Axis], None]) -> None:
        if not (self.unit.local and self.server.powered):
            raise Refused("the panel needs power and local mode")
        try:
            action(self.unit.axes[self._chosen.VAL - 1])
        except Rejected as rejection:
            raise Refused(str(rejection)) from None


def _mechanism(table: config.Simulated, factory: Settings) -> Mechanism:
    minus, plus = sorted(round(factory.pulse_conv(end)) for end in table.end_switches)
    return Mechanism(minus, plus, table.encoder_counts)


def _recall(simulation: Simulation, device: str) -> list[Settings]:
    flash = simulation.load_memory(device, _FLASH_VERSION)
    try:
        return [] if flash is None else [from_flash(axis) for axis in flash["axes"]]
    except (KeyError, TypeError, ValueError) as error:
        path = simulation.site.data / "simulator" / f"{device}.json"
        log.error("%s is damaged (%s), and is kept as %s", path, error, set_aside(path, "damaged").name)
        return []
