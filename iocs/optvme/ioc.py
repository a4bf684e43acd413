"""Putting the OPT-VME IOC together."""

from collections.abc import Mapping

from drivers.link import Address
from iocs.optvme.channels import add_channels
from iocs.optvme.config import OptVmeConfig
from iocs.optvme.devices import add_magnet, add_selector, add_sensor
from iocs.optvme.link import BoardLink, CrateLink
from iocs.optvme.outputs import Shadow
from iocs.optvme.pattern import PatternChannel
from iocs.statefile import StateFile
from records import Ioc


def build_ioc(config: OptVmeConfig, addresses: Mapping[str, Address], rio_outputs: StateFile) -> Ioc:
    ioc = Ioc("OPTVME")
    shadow, wired = Shadow(rio_outputs), config.wired_channels()
    crates = {name: CrateLink(addresses[name]) for name in config.crates}
    boards: dict[str, BoardLink] = {}
    for name, board in config.boards.items():
        pvs = ioc.group(f"OPT:{name}:")
        link = boards[name] = BoardLink(pvs, name, board, crates[board.crate])
        add_channels(pvs, link, wired, shadow)
        for channel in range(board.kind.patterns):
            PatternChannel(pvs.group(f"CH{channel + 1}:"), link, channel)
    for name, magnet in config.magnets.items():
        add_magnet(ioc.group(f"{name}:"), magnet, boards[magnet.board], shadow)
    for name, sensor in config.sensors.items():
        add_sensor(ioc.group(name), sensor, boards[sensor.board])
    for name, selector in config.selectors.items():
        add_selector(ioc.group(name), selector, boards[selector.board], shadow)
    for crate in crates.values():
        ioc.background(crate.keep_polling)
    return ioc
