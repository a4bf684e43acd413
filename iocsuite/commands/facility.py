"""up, status, env and init."""

import json
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.options import CaPort, Data, FacilityFile, HttpPort, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import say

if TYPE_CHECKING:
    from iocsuite.facility.site import Site


def up(
    file: Annotated[
        Path | None, typer.Argument(metavar="FACILITY.toml", help="By default the built-in facility.")
    ] = None,
    only: Annotated[
        str | None,
        typer.Option(metavar="NAMES", help="Run just these and the simulator, as in telv,archiver."),
    ] = None,
    data: Data = DEFAULT_DATA,
    ca_port: CaPort = None,
    http_port: HttpPort = None,
    web_port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, metavar="PORT", help="Browser console's port, if not the file's (8080)."
        ),
    ] = None,
    host: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of the file's hosts this machine is.")
    ] = None,
    private: Annotated[
        bool,
        typer.Option(
            "--private", help="Run all hosts' parts here, on loopback alone, whatever the file says."
        ),
    ] = False,
    named: Annotated[
        Path | None, typer.Option("--facility", metavar="FILE", help="The same as FACILITY.toml.")
    ] = None,
) -> None:
    """Run a facility until Ctrl-C, restarting any process that dies."""
    from iocsuite.facility.file import Facility
    from iocsuite.facility.site import Site
    from iocsuite.supervisor.supervisor import supervise

    if private and host is not None:
        raise UserError("--private runs every host's part here, so it takes no --host")
    if file is not None and named is not None:
        raise UserError("give one facility file, with or without --facility")
    facility = Facility.read(file or named)
    if private:
        facility.confine()
    facility.override("facility", "ca_port", ca_port)
    facility.override("archiver", "port", http_port)
    facility.override("console", "port", web_port)
    names = facility.check().select(None if only is None else only.replace(",", " ").split())
    facility.check_host(host)
    site = Site(facility, data.absolute(), tuple(names), host=host, private=private)
    if not site.processes:
        raise UserError(f"{host} runs none of {only}")
    supervise(site, lambda: say(_welcome(site, data)))


def _scripts_prefix() -> str:
    """What to type before our commands, when they are not on the PATH."""
    if shutil.which("iocsuite"):
        return ""
    folder = Path(sys.executable).parent
    return (
        shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
        + "/"
    )


def _unfinished_restore(site: "Site") -> str:
    """The check comes before the imports, which would stay in the supervisor's memory."""
    if not (site.snapshots_folder / ".restoring").exists():
        return ""
    from opi.snapshots import Store, unfinished

    return unfinished(Store(site.snapshots_folder))


def _welcome(site: "Site", data: Path) -> str:
    from iocsuite.facility import registry

    general = site.facility.general
    prefix = _scripts_prefix()
    where = "" if data == DEFAULT_DATA else f" --data {shlex.quote(str(data))}"
    hints = [(f'eval "$({prefix}iocsuite env{where})"', "point this shell's clients at the facility")]
    for name in site.names:
        if (own := registry.load(name).hints) is not None:
            hints += own(site.facility.config(name), site)
    hints += [
        (f"{prefix}iocsuite pvs{where}", "list the PVs"),
        (f"{prefix}iocsuite screens screens{where}", "write the Phoebus screens"),
    ]
    lines = [
        f"ready: {', '.join(site.processes)}; Channel Access on {site.interface}:{general.ca_port}",
        "\nIn another terminal, try:",
        *(f"  {command:<44}  # {purpose}" for command, purpose in hints),
    ]
    if cut_short := _unfinished_restore(site):
        lines.append(f"\nwarning: {cut_short}")
    if not shutil.which("caget"):
        lines.append(
            f"\nWithout EPICS base, {prefix}caproto-get and {prefix}caproto-put stand in for caget and caput."
        )
    return "\n".join([*lines, "Ctrl-C stops the facility."])


def status(
    data: Data = DEFAULT_DATA,
    as_json: Annotated[bool, typer.Option("--json", help="A list of {name, pid, state, restarts}.")] = False,
) -> None:
    """Show each process of the running facility."""
    from iocsuite.supervisor.supervisor import read_status

    rows = read_status(data)
    if as_json:
        print(json.dumps(rows or []))
    if rows is None:
        raise UserError(f"no facility is running in {data}")
    if not as_json:
        print(f"{'NAME':<12}{'PID':>8}  {'STATE':<12}RESTARTS")
        for row in rows:
            print(f"{row['name']:<12}{row['pid'] or '-':>8}  {row['state']:<12}{row['restarts']}")


def env(data: Data = DEFAULT_DATA, file: FacilityFile = None, ca_port: CaPort = None) -> None:
    """Print the shell exports with which clients find the facility: eval "$(iocsuite env)"."""
    for name, value in open_site(file, data, ca_port).client_environment().items():
        print(f"export {name}={shlex.quote(value)}")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write facility.toml.")],
) -> None:
    """Write an editable copy of the built-in facility file."""
    from iocsuite.facility.file import template_text

    path = folder / "facility.toml"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(template_text())
    except FileExistsError:
        raise UserError(f"{path} already exists, and was left as it is") from None
    print(f"Wrote {path}. Edit it, then run: iocsuite up {shlex.quote(str(path))}")
