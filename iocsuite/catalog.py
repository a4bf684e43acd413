"""The records of a facility, for the services that work across its IOCs."""

from collections.abc import Collection
from dataclasses import replace

from iocsuite.process import build_ioc
from iocsuite.site import Site
from records import Record


def records_of(site: Site, leave_out: Collection[str] = ("alarms",)) -> dict[str, dict[str, Record]]:
    """By subsystem, then by name. They are only declared: nothing is started, and no file is touched."""
    listed = replace(site, listing=True)
    iocs = {name: build_ioc(name, listed) for name in site.names if name not in leave_out}
    return {name: dict(ioc.records) for name, ioc in iocs.items() if ioc is not None}
