"""The parts of the facility. Each package here joins an IOC to its simulated hardware and its screens.

They are imported on demand, so that a process loads only its own.
"""

import importlib
import pkgutil
from importlib import resources
from typing import Any, Final

from iocsuite.facility.subsystem import Subsystem

_ORDER: Final = (
    "telv",
    "rf",
    "udc",
    "preacc",
    "optvme",
    "mcu",
    "bpm",
    "feedback",
    "alarms",
    "archiver",
    "console",
)


def names() -> list[str]:
    found = [module.name for module in pkgutil.iter_modules(__path__) if module.ispkg]
    return sorted(found, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER))


def load(name: str) -> Subsystem[Any]:
    subsystem: Subsystem[Any] = importlib.import_module(f"{__name__}.{name}").SUBSYSTEM
    return subsystem


def builtin_table(name: str) -> str:
    return resources.files(__name__).joinpath(name, "builtin.toml").read_text("utf-8")
