"""deploy."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from iocsuite.userio.errors import UserError
from records.core.host import user_name


def deploy(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the units.")],
    file: Annotated[
        Path | None, typer.Option("--facility", metavar="FILE", help="By default the built-in facility.")
    ] = None,
    name: Annotated[str, typer.Option(help="The unit's name. Each host's has -HOST added.")] = "iocsuite",
    user: Annotated[str | None, typer.Option(help="The account that runs it, by default yours.")] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The data folder, by default /var/lib/ and the unit's name."),
    ] = None,
    python: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The Python that has iocsuite, by default this one.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace units that are there and differ.")] = False,
) -> None:
    """Write a systemd unit for a facility, or one for each of its hosts. Nothing is installed or started."""
    from iocsuite.facility.file import Facility
    from iocsuite.supervisor.systemd import STATE, unit_text

    user = user_name() if user is None else user
    for option, text in (("--name", name), ("--user", user)):
        if not re.fullmatch(r"\w[\w.-]{0,63}", text, re.ASCII):
            raise UserError(f"{option}: expected 1 to 64 letters, digits, _, . or -, found {text!r}")
    facility = Facility.read(file).check()
    # Links are kept: a virtual environment's Python is one.
    up = [os.path.abspath(python or sys.executable), "-P", "-m", "iocsuite", "up"]
    up += [] if file is None else [os.path.abspath(file)]
    units = {}
    for host in facility.general.hosts or [""]:
        unit = f"{name}-{host}" if host else name
        place = STATE / unit if data is None else Path(os.path.abspath(data))
        command = [*up, "--data", str(place), *([f"--host={host}"] if host else [])]
        title = f"iocsuite: {facility.general.name}" + (f", host {host}" if host else "")
        units[folder / f"{unit}.service"] = host, unit_text(unit, title, command, user, place)
    for path, (_, text) in units.items():
        if not force and path.exists() and path.read_bytes() != text.encode():
            raise UserError(f"{path} is there and differs, so nothing was written; --force replaces it")
    folder.mkdir(parents=True, exist_ok=True)
    for path, (host, text) in units.items():
        path.write_text(text, "utf-8")
        print(f"Wrote {path}. To install it{f' on {host}' if host else ''}:")
        print(f"  sudo cp {shlex.quote(str(path))} /etc/systemd/system/")
        print(f"  sudo systemctl daemon-reload && sudo systemctl enable --now {path.stem}")
    if data is not None and not Path(os.path.abspath(data)).is_relative_to(STATE):
        print(f"{user} must be able to write {data}.")
    if user == "root":
        print("It will run as root, which it does not need: see --user.")
