"""Options that several commands share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from iocsuite.facility import DEFAULT_DATA

if TYPE_CHECKING:
    from iocsuite.facility.site import Site


Data = Annotated[Path, typer.Option("--data", metavar="DIR", help="The facility's data folder.")]
StoreUrl = Annotated[
    str,
    typer.Option(
        "--store",
        metavar="URL",
        envvar="IOCSUITE_ARCHIVER_STORE",
        show_default=False,
        help="clickhouse://HOST:PORT,HOST:PORT/DATABASE, or sqlite for the files in the data folder. "
        "Except for run, the default is the store that the folder's archiver last used.",
    ),
]
FacilityFile = Annotated[
    Path | None,
    typer.Option(
        "--facility",
        metavar="FILE",
        help="A facility file. By default the one running in --data, else the built-in.",
    ),
]
CaPort = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="PORT", help="Channel Access port, if not the file's (5064)."),
]
HttpPort = Annotated[
    int | None,
    typer.Option(min=1, max=65535, metavar="PORT", help="Archiver's port, if not the file's (17665)."),
]


class IocParser(argparse.ArgumentParser):
    """For `iocsuite ioc`, whose flags are those of softIoc."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"iocsuite: {message} (see iocsuite ioc --help)\n")


def open_site(
    file: Path | None,
    data: Path,
    ca_port: int | None = None,
    http_port: int | None = None,
    *,
    listing: bool = True,
) -> "Site":
    """The facility that the options mean, with all its subsystems."""
    from iocsuite.facility.file import Facility
    from iocsuite.facility.running import site_running_in
    from iocsuite.facility.site import Site

    running = site_running_in(data) if file is None else None
    if running is None and file is None and listing and data != DEFAULT_DATA:
        print(f"iocsuite: no facility is running in {data}, so this is for the built-in one", file=sys.stderr)
    facility = running.facility if running is not None else Facility.read(file).check()
    facility.override("facility", "ca_port", ca_port)
    facility.override("archiver", "port", http_port)
    return Site(
        facility, data, tuple(facility.names), listing, private=running is not None and running.private
    )
