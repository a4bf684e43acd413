"""drill."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.options import CaPort, Data, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import print_table, say

if TYPE_CHECKING:
    from iocsuite.drills.files import Entry
    from iocsuite.drills.runner import Result, Runner


def drill(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FILE | DIR | NAME",
            help="Drill files, by default the shipped ones, and names or globs of the drills to run, by default all.",
        ),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="Name and describe them, and run none.")] = False,
    show: Annotated[bool, typer.Option("--show", help="Print their files, to start your own from.")] = False,
    junit: Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Also report as JUnit XML.")] = None,
    parallel: Annotated[
        bool, typer.Option("--parallel", help="Run drills together if they share no subsystem and no PV.")
    ] = False,
    slack: Annotated[
        float, typer.Option(min=0.01, max=1000, metavar="FACTOR", help="Multiply every time limit.")
    ] = 1,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print each step.")] = False,
    data: Data = DEFAULT_DATA,
    file: Annotated[
        Path | None,
        typer.Option(
            "--facility",
            metavar="FILE",
            help="Where the facility is. By default the one running in --data, else as EPICS_CA_* says.",
        ),
    ] = None,
    ca_port: CaPort = None,
) -> None:
    """Run fault drills against a running facility. Exits with 1 unless all that ran passed."""
    import asyncio

    from iocsuite.drills import files, reports

    entries = files.choose(arguments or [])
    if show:
        _show(entries)
        return
    if listing:
        print_table((entry.name, entry.drill.description) for entry in entries)
        return
    runner = _runner(file, data, ca_port, slack)
    if junit is not None:  # find out now that it cannot be written, and leave no earlier run's verdict
        junit.parent.mkdir(parents=True, exist_ok=True)
        junit.write_bytes(b"")
    results = asyncio.run(_run(runner, entries, parallel, verbose))
    if junit is not None:
        junit.write_bytes(reports.junit(results))
    print(reports.summary(results))
    good = [result.outcome == "passed" for result in results if not result.lacks_subsystem]
    if not (good and all(good)):
        raise typer.Exit(1)


def _show(entries: list["Entry"]) -> None:
    from iocsuite.userio.tomlfile import read_text

    for number, path in enumerate(dict.fromkeys(entry.file for entry in entries)):
        text = read_text(path)
        print(re.sub(r"(?m)^version *=.*\n", "", text, count=1) if number else text)  # one valid file results


def _runner(file: Path | None, data: Path, ca_port: int | None, slack: float) -> "Runner":
    from iocsuite.drills.runner import Runner
    from iocsuite.facility.running import site_running_in
    from records.ca import ClientSettings, SettingsError

    if math.isnan(slack):
        raise UserError("--slack must be a number")
    site = site_running_in(data) if file is None else open_site(file, data)
    if site is None and data != DEFAULT_DATA:
        raise UserError(f"no facility is running in {data}")
    environment = dict(os.environ) if site is None else site.client_environment()
    if ca_port is not None:
        environment["EPICS_CA_SERVER_PORT"] = str(ca_port)
    try:
        return Runner(
            ClientSettings.from_environment(environment), None if site is None else site.names, slack
        )
    except SettingsError as error:
        raise UserError(str(error)) from None


async def _run(runner: "Runner", entries: list["Entry"], parallel: bool, verbose: bool) -> list["Result"]:
    import asyncio
    import signal

    from iocsuite.drills.reports import verdict

    loop = asyncio.get_running_loop()

    def interrupt() -> None:
        say("Cleaning up. Ctrl-C again leaves the facility as it is.")
        runner.interrupt()
        loop.remove_signal_handler(signal.SIGINT)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            loop.add_signal_handler(number, interrupt)
    return await runner.run(entries, lambda result: say(verdict(result, verbose)), parallel)
