"""What the console shows of a facility."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Final, TypeVar

from iocsuite import snapshots
from iocsuite.facility.catalog import every_pv
from iocsuite.facility.site import Site
from opi.console.server import AlarmSummary, Content
from opi.console.signals import Signal
from opi.console.states import States

T = TypeVar("T")

_ALARMS: Final = AlarmSummary("ALARM:ALL:SEVR", "ALARM:ALL:UNACKED", "alarms.bob")
_declaring = threading.Lock()


def content_of(site: Site) -> Content:
    site = replace(site, listing=True)
    archived = "archiver" in site.names
    return Content(
        name=site.facility.general.name,
        screens=_once(_screens, site),
        signals=_once(_signals, site),
        archiver_url=site.url("archiver") if archived else None,
        archiver_token=site.facility.config("archiver").token if archived else "",
        has_shots=archived and "bpm" in site.names,
        states=States(snapshots.store(site), _once(snapshots.settings, site)),
        alarms=_ALARMS if "alarms" in site.names else None,
    )


def _once(work: Callable[[Site], T], site: Site) -> Callable[[], T]:
    """Declaring every IOC takes too long for start-up, so it waits until somebody asks."""
    cached = functools.cache(lambda: work(site))

    def result() -> T:
        with _declaring:
            return cached()

    return result


def _screens(site: Site) -> dict[str, str]:
    from iocsuite.facility.screens import facility_screens  # here, since it loads every subsystem's screens

    return {screen.file: screen.xml() for screen in facility_screens(site)}


def _signals(site: Site) -> list[Signal]:
    return [Signal(name, record.RTYP, record.DESC, process) for process, name, record in every_pv(site)]
