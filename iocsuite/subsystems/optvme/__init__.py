"""The remote I/O and the linac's magnets as a part of the facility."""

from __future__ import annotations

from typing import TYPE_CHECKING

from iocs.optvme.config import OptVmeConfig
from iocsuite.facility.subsystem import Subsystem, Tile

if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
    from iocsuite.facility.site import Site
    from opi.display.screen import Screen
    from records import Ioc


def _build_ioc(config: OptVmeConfig, site: Site) -> Ioc:
    from iocs.optvme.ioc import build_ioc

    addresses = {name: site.address(f"optvme.{name}", crate.address) for name, crate in config.crates.items()}
    return build_ioc(config, addresses, site.state_folder("optvme"))


def _simulate(config: OptVmeConfig, simulation: Simulation) -> None:
    from iocsuite.subsystems.optvme.hardware import simulate

    simulate(config, simulation)


def _screens(config: OptVmeConfig, site: Site) -> list[Screen]:
    from opi.screens.optvme import BoardView, screens

    wired = config.wired_channels()
    boards = [
        BoardView(
            name, board.kind, f"{board.crate} {board.slot}.{board.port}", board.is_writable,
            {(bank, channel): user for (owner, bank, channel), user in wired.items() if owner == name},
        )
        for name, board in config.boards.items()
    ]  # fmt: skip
    return screens(list(config.magnets), list(config.selectors), list(config.sensors), boards)


def _hints(config: OptVmeConfig, site: Site) -> list[tuple[str, str]]:
    simulated = [
        name for name, magnet in config.magnets.items()
        if config.crates[config.boards[magnet.board].crate].address is None
    ]  # fmt: skip
    return [(f"caput {name}:I_SP 0.5", "change a magnet's current") for name in simulated[:1]]


SUBSYSTEM = Subsystem(
    OptVmeConfig, _build_ioc, _simulate, _screens, _hints, tile=Tile("Magnets", 190, 36), position=50
)
