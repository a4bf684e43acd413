"""ioc: one IOC of the facility alone, or one made of .db files."""

import os
from dataclasses import replace
from pathlib import Path

import typer

from iocsuite.commands.options import IocParser, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError


def ioc(context: typer.Context) -> None:
    """Run one IOC: the facility's NAME, or your own records with softIoc's flags (-m MACROS -d FILE.db)."""
    arguments = context.args
    if arguments and arguments[0].isidentifier() and not Path(arguments[0]).is_file():
        _run_subsystem(arguments)
        return
    from iocsuite.commands import soft_ioc

    soft_ioc.main(arguments or ["--help"])


def _run_subsystem(arguments: list[str]) -> None:
    from iocsuite.facility.catalog import build_ioc
    from iocsuite.supervisor import process
    from iocsuite.supervisor.host_plan import plan_hosts

    parser = IocParser("iocsuite ioc", description="Run one process of a facility, unsupervised.")
    parser.add_argument("name", metavar="NAME", help="a subsystem, or simulator")
    parser.add_argument("--facility", type=Path, metavar="FILE", help="by default the built-in one")
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA, metavar="DIR", help="the data folder")
    parser.add_argument(
        "--ca-port", type=int, metavar="N", help="by default EPICS_CA_SERVER_PORT, else the file's"
    )
    parser.add_argument("--dump-db", action="store_true", help="print its records as a .db file, and stop")
    options = parser.parse_args(arguments)
    if options.ca_port is not None and not 0 < options.ca_port < 65536:
        parser.error(f"--ca-port: expected 1 to 65535, found {options.ca_port}")
    site = open_site(options.facility, options.data, options.ca_port, listing=options.dump_db)
    site.facility.select([options.name])
    if options.dump_db:
        built = build_ioc(options.name, site)
        if built is None:
            raise UserError(f"{options.name} has no records")
        print(built.dump_db(), end="")
        return
    if site.facility.general.hosts:
        site = replace(site, host=site.facility.general.host_of(options.name))
        if site.host is None:
            raise UserError(f"{site.facility.source}: no host runs {options.name}")
        plan_hosts(site)
    settings = site.server_environment()
    if options.ca_port is not None:
        os.environ |= {name: value for name, value in settings.items() if name.endswith("_SERVER_PORT")}
    del settings["EPICS_CAS_SERVER_PORT"]  # it would outrank the user's EPICS_CA_SERVER_PORT
    os.environ |= {name: value for name, value in settings.items() if name not in os.environ}
    process.run(options.name, site, lambda archived: print("ready", flush=True))
