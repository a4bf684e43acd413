"""doctor."""

import os
from pathlib import Path
from typing import Annotated, Final

import typer

from iocsuite.commands.options import Data, FacilityFile, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import printable

_MOST_NAMES: Final = 20


def doctor(
    names: Annotated[list[str], typer.Argument(metavar="PV", help="Up to 20 names.")],
    wait: Annotated[
        float, typer.Option("--wait", "-w", metavar="SECONDS", help="How long to wait for each answer.")
    ] = 1,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Explain why a PV does not connect from this shell. Exits with 1 if something is wrong.

    It searches only where the EPICS_CA_* variables point, and writes to no PV.
    """
    import asyncio
    import logging

    from iocsuite.doctor.diagnosis import diagnose
    from iocsuite.doctor.facility_index import FacilityIndex
    from iocsuite.doctor.settings import ClientEnvironment
    from iocsuite.facility.running import site_running_in
    from records.ca import SettingsError

    if len(names) > _MOST_NAMES:
        raise UserError(f"expected at most {_MOST_NAMES} names, found {len(names)}")
    if not 0.05 <= wait <= 600:
        raise UserError(f"--wait: expected 0.05 to 600 seconds, found {wait:g}")
    try:
        environment = ClientEnvironment.read(os.environ)
    except SettingsError as error:
        raise UserError(str(error)) from None
    running = site_running_in(data) if file is None else None
    index = FacilityIndex(running or open_site(file, data), running is not None, _option(file, data))

    logging.disable(logging.WARNING)  # the client's complaints about what is being diagnosed
    print(printable("\n".join([environment.describe(), *environment.problems])), flush=True)
    diagnoses = asyncio.run(diagnose(names, environment, index, wait))
    for each in diagnoses:
        print(printable("\n  - ".join([f"\n{each.name} {each.verdict}", *each.findings])))
    if environment.problems or not all(each.healthy for each in diagnoses):
        raise typer.Exit(1)


def _option(file: Path | None, data: Path) -> list[str]:
    if file is not None:
        return ["--facility", str(file)]
    return [] if data == DEFAULT_DATA else ["--data", str(data)]
