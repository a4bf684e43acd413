"""screens."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from iocsuite.commands.options import DEFAULT_DATA, CaPort, Data, FacilityFile, HttpPort, open_site


def screens(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")],
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
    ca_port: CaPort = None,
    http_port: HttpPort = None,
) -> None:
    """Write the facility's Phoebus screens, with main.bob on top, and settings.ini."""
    from iocsuite.screens import facility_screens, phoebus_settings
    from opi.screen import MAIN

    site = open_site(file, data, ca_port, http_port)
    files = {screen.file: screen.xml() for screen in facility_screens(site)}
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (files | {"settings.ini": phoebus_settings(site, folder)}).items():
        (folder / name).write_text(text, "utf-8")
    settings, main = (shlex.quote(str(folder.resolve() / name)) for name in ("settings.ini", MAIN))
    print(f"Wrote {len(files)} screens. Open them with:\n  phoebus.sh -settings {settings} -resource {main}")
