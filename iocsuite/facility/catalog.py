"""The IOCs of a facility, and their records for the services that work across them.

They are only declared: nothing is started, and no file is touched.
"""

from collections.abc import Iterator
from dataclasses import replace

from iocsuite.facility import registry
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR
from iocsuite.userio.errors import UserError
from records import DatabaseError, Ioc, Record
from records.database import collector_paused
from records.group import ARCHIVE_INFO, AUTOSAVE_INFO


@collector_paused()
def build_ioc(name: str, site: Site) -> Ioc | None:
    try:
        if name == SIMULATOR:
            from iocsuite.facility.simulation import build_simulator  # here, so that no IOC loads the plant

            return build_simulator(site)
        build = registry.load(name).build_ioc
        return None if build is None else build(site.facility.config(name), site)
    except DatabaseError as error:
        raise UserError(f"{site.facility.source}: {name}: {error}") from None


def set_up_autosave(ioc: Ioc, name: str, site: Site) -> None:
    """Before the IOC of the process `name` starts."""
    if any(AUTOSAVE_INFO in record.info for record in ioc):
        (site.data / "autosave").mkdir(parents=True, exist_ok=True)
        ioc.autosave(site.data / "autosave" / f"{name}.sav")


def archived_names(ioc: Ioc) -> list[str]:
    return [record.NAME for record in ioc if ARCHIVE_INFO in record.info]


def records_of(site: Site) -> dict[str, dict[str, Record]]:
    """By subsystem, then by name, without those of the alarm service, which is made from them."""
    listed = replace(site, listing=True)
    iocs = {name: build_ioc(name, listed) for name in site.names if not registry.load(name).watches_others}
    return {name: dict(ioc.records) for name, ioc in iocs.items() if ioc is not None}


def check_names(site: Site) -> None:
    """No two processes may have a PV of one name. Raises UserError."""
    owners: dict[str, str] = {}
    for process, name, _ in every_pv(site):
        if owners.setdefault(name, process) != process:
            raise UserError(f"{site.facility.source}: {owners[name]} and {process} both have the PV {name}")


def every_pv(site: Site) -> Iterator[tuple[str, str, Record]]:
    """The process, the name and the record of each, with aliases and the simulator's."""
    listed = replace(site, listing=True)
    for process in (*site.names, SIMULATOR):
        if (ioc := build_ioc(process, listed)) is not None:
            yield from ((process, name, record) for name, record in (ioc.records | ioc.aliases).items())
