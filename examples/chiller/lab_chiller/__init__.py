"""A water chiller as a subsystem. It speaks lines over TCP: TEMP? gives the temperature, and SET 18 gives OK."""

import asyncio
import contextlib

from iocsuite.subsystems import DeviceAddress, Simulation, Site, Subsystem, Table, Tile
from lab_chiller.model import Chiller
from opi.display import Axis, Screen, Trace, column, entry, grid, label, readout, row, trend
from records import Ai, Ao, Ioc, Refused

DEVICE = "chiller.unit"


class ChillerConfig(Table):
    """The [chiller] table of the facility file."""

    address: DeviceAddress | None = None


def build_ioc(config: ChillerConfig, site: Site) -> Ioc:
    address = site.address(DEVICE, config.address)

    async def ask(command: str) -> str:
        async with asyncio.timeout(2):
            reader, writer = await asyncio.open_connection(*address)
            with contextlib.closing(writer):
                writer.write(f"{command}\n".encode())
                return (await reader.readuntil(b"\n")).decode().strip()

    async def read() -> float:
        return float(await ask("TEMP?"))

    async def write(degrees: float) -> None:
        if (reply := await ask(f"SET {degrees}")) != "OK":
            raise Refused(reply)

    ioc = Ioc("CHILLER")  # the subsystem's name in capitals
    pvs = ioc.group("CHILLER:")
    pvs.add(Ai, "TEMP", "Water", read=read, SCAN=".2 second", PINI="YES", EGU="degC", PREC=1, archive=True)
    pvs.add(Ao, "TEMP_SP", "Setting", write=write, VAL=20, EGU="degC", PREC=1, autosave=True)
    return ioc


def simulate(config: ChillerConfig, simulation: Simulation) -> None:
    if config.address is None:
        chiller, address = Chiller(simulation.clock.now), simulation.site.address(DEVICE)
        simulation.ioc.service(lambda: chiller.serving(address))
        simulation.fault("CHILLER:COMPRESSOR", "The compressor has failed", chiller.fail)


def screens(config: ChillerConfig, site: Site) -> list[Screen]:
    values = grid([[label("Water"), readout("CHILLER:TEMP")], [label("Setting"), entry("CHILLER:TEMP_SP")]])
    history = trend(500, 250, [Axis("degC")], [Trace("Water", "CHILLER:TEMP")])
    summary = row(label("Water"), readout("CHILLER:TEMP"))
    return [Screen("chiller.bob", "Chiller", column(values, history), summary=summary)]


SUBSYSTEM = Subsystem(ChillerConfig, build_ioc, simulate, screens, tile=Tile("Chiller", 760, 168))
