"""The records of a facility, for the services that work across its IOCs.

They are only declared: nothing is started, and no file is touched.
"""

from collections.abc import Iterator
from dataclasses import replace

from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.supervisor.process import build_ioc
from records import Record


def records_of(site: Site) -> dict[str, dict[str, Record]]:
    """By subsystem, then by name, without those of the alarm service, which is made from them."""
    listed = replace(site, listing=True)
    iocs = {name: build_ioc(name, listed) for name in site.names if name != "alarms"}
    return {name: dict(ioc.records) for name, ioc in iocs.items() if ioc is not None}


def every_pv(site: Site) -> Iterator[tuple[str, str, Record]]:
    """The process, the name and the record of each, with aliases and the simulator's."""
    listed = replace(site, listing=True)
    for process in (*site.names, SIMULATOR):
        if (ioc := build_ioc(process, listed)) is not None:
            yield from ((process, name, record) for name, record in (ioc.records | ioc.aliases).items())
