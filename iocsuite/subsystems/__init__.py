"""The parts of the facility. Each package here joins an IOC to its simulated hardware and its screens.

The names in `__all__` are what a subsystem in a package of your own is written with.
"""

import importlib
from typing import TYPE_CHECKING

from iocs.config import DeviceAddress, Table
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import Stage, Subsystem, Tile

__all__ = ["DeviceAddress", "Simulation", "Site", "Stage", "Subsystem", "Table", "Tile"]

if TYPE_CHECKING:
    from iocsuite.facility.simulation import Simulation
else:

    def __getattr__(name: str) -> object:
        if name != "Simulation":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module("iocsuite.facility.simulation").Simulation  # an IOC does without it
