"""The ground station as an IOC."""

from collections.abc import Awaitable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from drivers.lightlink import memory
from drivers.lightlink.descriptors import DOME, GROUND
from drivers.link import Address
from iocs.declare import add_button
from iocs.operator_log import OperatorLog
from iocs.preacc.config import PAGES, Page, PreaccConfig
from iocs.preacc.dump import MemoryDump
from iocs.preacc.logic import Write
from iocs.preacc.orders import refuse_on_error
from iocs.preacc.pages import ParameterPage
from iocs.preacc.settings import SettingsFile
from iocs.preacc.station import Station
from iocs.subsystem_ioc import SubsystemIoc
from records import Refused


class Links(NamedTuple):
    """The addresses of the dome's data link, its timing link and the ground station."""

    dome: Address
    timing: Address
    ground: Address


def build_ioc(config: PreaccConfig, links: Links, folder: Path | None = None) -> SubsystemIoc:
    ioc = SubsystemIoc("PREACC", folder)
    file = SettingsFile(ioc, config)
    pvs = ioc.group("PRE:")
    operator_log = OperatorLog(pvs)
    stations = [
        Station(
            pvs.group(f"{name}:"),
            pvs.group(link),
            name,
            address,
            operator_log,
            file.outputs.get(name, b""),
            partial(file.save, name),
        )
        for name, link, address in ((DOME, "LINK:", links.dome), (GROUND, "GND:", links.ground))
    ]
    for station in stations:
        ioc.background(station.communicate)
    parameters = {
        each.descriptor.number: each for station in stations for each in station.parameters.values()
    }
    groupings = (*config.pages, *[Page()] * (PAGES - len(config.pages)))
    pages = [ParameterPage(pvs.group(f"P{n}:"), page, parameters) for n, page in enumerate(groupings, 1)]
    MemoryDump(pvs.group("MEM:"), stations)

    def set_all(nominal: bool) -> Awaitable[None]:
        for station in stations:
            station.control.check_room(len(memory.SETTABLE))
        operator_log.note("loading nominal settings" if nominal else "cold start: all settings to zero")
        orders: list[Write] = []
        refusals: list[str] = []
        for each in (each for each in parameters.values() if each.descriptor.settable):
            try:
                orders.append(each.set(each.descriptor.counts(each.descriptor.nominal) if nominal else 0))
            except Refused as error:
                refusals.append(str(error))
        for page in () if nominal else pages:
            page.rearrange()
        return all_done(orders, refusals)

    async def all_done(orders: Sequence[Write], refusals: Sequence[str]) -> None:
        for order in orders:
            await order
        await ioc.save_settings()
        if refusals:
            raise Refused(f"{len(refusals)} left as they were: {'; '.join(refusals[:3])}")

    def reset_dome() -> Awaitable[None]:
        operator_log.note("resetting the dome")
        return stations[0].reset(links.timing)

    for name, description, act in (
        ("NOMINAL", "Load the nominal settings", partial(set_all, nominal=True)),
        ("COLD_START", "Zero all settings, regroup the pages", partial(set_all, nominal=False)),
        ("DOME:RESET", "Reset the dome by the timing link", reset_dome),
    ):
        add_button(pvs, name, description, refuse_on_error(act))
    return ioc
