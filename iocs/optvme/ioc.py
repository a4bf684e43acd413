"""Putting the OPT-VME IOC together."""

from collections.abc import Mapping
from pathlib import Path

from drivers.link import Address
from iocs.operator_log import OperatorLog
from iocs.optvme.channels import add_channels
from iocs.optvme.config import OptVmeConfig
from iocs.optvme.devices import add_magnet, add_selector, add_sensor
from iocs.optvme.link import BoardLink, CrateLink
from iocs.optvme.pattern import PatternChannel
from iocs.optvme.shadow import Shadow
from iocs.optvme.starts import Starts
from iocs.subsystem_ioc import SubsystemIoc
from records import Ioc


def build_ioc(config: OptVmeConfig, addresses: Mapping[str, Address], folder: Path | None = None) -> Ioc:
    ioc = SubsystemIoc("OPTVME", folder)
    log = ioc.operator_logs[""] = OperatorLog(ioc.group("OPT:"))  # also for devices, whatever their names
    shadow, wired = Shadow(ioc, config), config.wired_channels()
    starts = Starts(ioc, config, log.note)
    crates = {name: CrateLink(addresses[name]) for name in config.crates}
    boards: dict[str, BoardLink] = {}
    for name, board in config.boards.items():
        pvs = ioc.group(f"OPT:{name}:")
        link = boards[name] = BoardLink(pvs, name, board, crates[board.crate], log)
        ioc.wire(pvs.prefix, config.place_of(name))
        add_channels(pvs, link, wired, shadow)
        for channel in range(board.kind.patterns):
            PatternChannel(pvs.group(f"CH{channel + 1}:"), link, channel)
    for name, magnet in config.magnets.items():
        add_magnet(ioc.group(f"{name}:"), magnet, boards[magnet.board], shadow, starts)
    for name, sensor in config.sensors.items():
        add_sensor(ioc.group(name), sensor, boards[sensor.board])
    for name, selector in config.selectors.items():
        add_selector(ioc.group(name), selector, boards[selector.board], shadow)
    for crate in crates.values():
        ioc.background(crate.keep_polling)
    return ioc
