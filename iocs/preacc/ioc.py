"""The ground station as an IOC."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple

from drivers.lightlink import memory
from drivers.lightlink.client import send_reset
from drivers.lightlink.descriptors import DOME, GROUND
from drivers.link import Address
from iocs.declare import add_button
from iocs.operator_log import OperatorLog
from iocs.preacc.config import PAGES, Page, PreaccConfig
from iocs.preacc.dump import MemoryDump
from iocs.preacc.orders import completion, refuse_on_error
from iocs.preacc.pages import ParameterPage
from iocs.preacc.station import Station
from records import Bo, Ioc


class Links(NamedTuple):
    """The addresses of the dome's data link, its timing link and the ground station."""

    dome: Address
    timing: Address
    ground: Address


def build_ioc(
    config: PreaccConfig, links: Links, recorded: Mapping[str, bytes], save: Callable[[str, bytes], None]
) -> Ioc:
    """`save` gets a station's name and settings whenever they change. `recorded` is what it last got."""
    ioc = Ioc("PREACC")
    pvs = ioc.group("PRE:")
    operator_log = OperatorLog(pvs)
    stations = [
        Station(
            pvs.group(f"{name}:"),
            pvs.group(link),
            name,
            address,
            operator_log,
            recorded.get(name, b""),
            partial(save, name),
        )
        for name, link, address in ((DOME, "LINK:", links.dome), (GROUND, "GND:", links.ground))
    ]
    for station in stations:
        ioc.background(station.communicate)
    parameters = {
        each.descriptor.number: each for station in stations for each in station.parameters.values()
    }
    groupings = (*config.pages, *[Page()] * (PAGES - len(config.pages)))
    pages = [
        ParameterPage(pvs.group(f"P{n}:"), page, parameters, operator_log.note)
        for n, page in enumerate(groupings, 1)
    ]
    MemoryDump(pvs.group("MEM:"), stations, operator_log.note)

    def set_all(button: Bo, nominal: bool) -> Awaitable[None] | None:
        for station in stations:
            station.control.check_room(len(memory.SETTABLE))
        operator_log.note("loading nominal settings" if nominal else "cold start: all settings to zero")
        settable = [
            (each.control, each.descriptor) for each in parameters.values() if each.descriptor.settable
        ]
        orders = [
            control.set(it.channel, it.counts(it.nominal) if nominal else 0) for control, it in settable
        ]
        return completion(button, *orders)

    def load_nominal() -> Awaitable[None] | None:
        return set_all(nominal_button, nominal=True)

    def start_cold() -> Awaitable[None] | None:
        pending = set_all(cold_button, nominal=False)
        for page in pages:
            page.rearrange()
        return pending

    def reset_dome() -> Awaitable[None]:
        operator_log.note("resetting the dome")
        return send_reset(links.timing)

    def button(name: str, description: str, act: Callable[[], Awaitable[None] | None]) -> Bo:
        return add_button(pvs, name, description, refuse_on_error(act, operator_log.note))

    nominal_button = button("NOMINAL", "Load the nominal settings", load_nominal)
    cold_button = button("COLD_START", "Zero all settings, regroup the pages", start_cold)
    button("DOME:RESET", "Reset the dome by the timing link", reset_dome)
    return ioc
