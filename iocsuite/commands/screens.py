"""screens."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.options import CaPort, Data, FacilityFile, HttpPort, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError

if TYPE_CHECKING:
    from opi.display.screen import Screen


def screens(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")],
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
    databases: Annotated[
        list[Path] | None,
        typer.Option("-d", "--db", metavar="FILE.db", help="Lay out these records instead. May be repeated."),
    ] = None,
    macros: Annotated[
        str, typer.Option("-m", "--macros", help='Macros for every -d, as in "P=X:,N=1".')
    ] = "",
    ca_port: CaPort = None,
    http_port: HttpPort = None,
) -> None:
    """Write Phoebus screens, with main.bob on top, and settings.ini: for a facility, or for your own records."""
    from iocsuite.facility.screens import client_files, facility_screens, phoebus_settings
    from opi.display.screen import MAIN

    site = open_site(file, data, ca_port, http_port)
    made = _database_screens(databases, macros) if databases else facility_screens(site)
    files = {screen.file: screen.xml() for screen in made} | {"settings.ini": phoebus_settings(site, folder)}
    if not databases:
        files |= client_files(site, folder, made)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    settings, main = (shlex.quote(str(folder.resolve() / name)) for name in ("settings.ini", MAIN))
    print(f"Wrote {len(files)} files. Open the screens with:")
    print(f"  phoebus.sh -settings {settings} -resource {main}")


def _database_screens(paths: list[Path], macros: str) -> list["Screen"]:
    from opi.screens import database
    from records import DatabaseError, Ioc

    ioc = Ioc()
    try:
        for path in paths:
            ioc.load(path, macros)
    except DatabaseError as error:
        raise UserError(str(error)) from None
    for record in ioc:
        record.prepare()  # settles the type of VAL; device support need not exist for that
    return database.screens(", ".join(path.name for path in paths), ioc)
