"""`iocsuite ioc -d FILE.db`: an IOC from database files, with the flags of base's softIoc."""

import argparse
import asyncio
import contextlib
import importlib
import importlib.util
import logging
import signal
import sys
import traceback
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from types import ModuleType

from iocsuite.commands.options import IocParser
from records import DatabaseError, Ioc, Stringin, Sub
from records.ca.server.server import ServerError
from records.ca.settings import SettingsError
from records.core.host import release

# Options whose order matters: flag, argument, help.
_STEPS = (
    ("-m", "MACROS", 'macros such as "P=X:,N=1" for the files named after it, until the next -m'),
    ("-d", "FILE", "load a .db, .template or .substitutions file"),
    ("-D", "FILE.dbd", "take the breakpoint tables of a .dbd file"),
    ("-a", "FILE.acf", "apply access rules; SIGHUP reads them again"),
    ("-x", "PREFIX", "add PREFIX:exit, which stops the IOC, and PREFIX:BaseVersion"),
    (
        "--python",
        "FILE.py",
        "call setup(ioc) of this file or module, to register device support and functions",
    ),
    ("--request", "FILE.req", "autosave the fields that it lists"),
)


def _parser() -> IocParser:
    parser = IocParser(
        prog="iocsuite ioc",
        description="Run an IOC from database files, like softIoc. `iocsuite ioc NAME` runs a subsystem's.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "script", nargs="?", metavar="st.cmd", help="a start-up script, run after the options"
    )
    for flag, argument, text in _STEPS:
        step = partial(lambda flag, value: (flag, value), flag)
        parser.add_argument(flag, dest="steps", action="append", type=step, metavar=argument, help=text)
    parser.add_argument("-S", "-s", action="store_true", help="accepted and ignored: there is no shell")
    parser.add_argument("-v", action="store_true", help="print each step")
    parser.add_argument("--name", default="", help="serve the status PVs IOC:NAME:HEARTBEAT and so on")
    parser.add_argument("--autosave", metavar="FILE.sav", help="restore from this file, and save to it")
    parser.add_argument("--put-log", metavar="FILE", help="append each client's put to this file")
    parser.add_argument("--dump-db", action="store_true", help="print the records as a .db file and exit")
    parser.set_defaults(steps=[])
    return parser


def main(argv: list[str]) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    flags = {flag for flag, _ in options.steps}
    if not (options.script or options.name or flags & {"-d", "-x", "--python"}):
        parser.error("nothing to do: give a subsystem's name, -d FILE.db or a start-up script")
    if "--request" in flags and not options.autosave:
        parser.error("--request needs --autosave")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    try:
        ioc = _build(options)
        if options.dump_db:
            sys.stdout.buffer.write(ioc.dump_db().encode())
        else:
            ioc.run(ready=lambda: print(f"ready: {len(ioc.records)} records", flush=True))
    except DatabaseError as error:
        unused_macros = not options.script and options.steps and options.steps[-1][0] == "-m"
        sys.exit(
            f"iocsuite: {error}" + (" (-m goes before the files that it is for)" if unused_macros else "")
        )
    except (ServerError, SettingsError) as error:
        sys.exit(f"iocsuite: {error}")
    except KeyboardInterrupt:  # while loading
        sys.exit(130)


def _build(options: argparse.Namespace) -> Ioc:
    ioc, macros = Ioc(options.name), ""
    if options.autosave:
        ioc.autosave(options.autosave)
    for flag, argument in options.steps:
        if options.v:
            ioc.log.info("%s %s", flag, argument)
        if flag == "-m":
            macros = argument
        elif flag in ("-d", "-D"):
            ioc.load(argument, macros)
        elif flag == "-a":
            ioc.access_security(argument, macros)
        elif flag == "-x":
            _add_exit(ioc, argument)
        elif flag == "--python":
            _set_up(ioc, argument)
        else:
            ioc.autosave(options.autosave, argument, macros)
    if options.script:
        ioc.run_script(options.script, macros)
    if options.put_log:
        ioc.log_puts(options.put_log)
    ioc.service(partial(_reloading_on_hangup, ioc))
    return ioc


@contextlib.asynccontextmanager
async def _reloading_on_hangup(ioc: Ioc) -> AsyncIterator[None]:
    def reload() -> None:
        try:
            ioc.reload_access_security()
            ioc.log.info("read the access rules again")
        except DatabaseError as error:
            ioc.log.error("the access rules stay as they were: %s", error)

    loop = asyncio.get_running_loop()
    if ioc.has_access_security:
        loop.add_signal_handler(signal.SIGHUP, reload)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # the terminal has gone, and this is not nohup
        loop.add_signal_handler(signal.SIGHUP, signal.raise_signal, signal.SIGTERM)
    yield


def _add_exit(ioc: Ioc, prefix: str) -> None:
    ioc.register_function("exit", lambda record: signal.raise_signal(signal.SIGTERM))
    group = ioc.group(f"{prefix}:")
    group.add(Sub, "exit", "Exit subroutine", SNAM="exit")
    group.add(Stringin, "BaseVersion", "EPICS Base Version", VAL=release()[:39])


def _set_up(ioc: Ioc, name: str) -> None:
    try:
        setup = getattr(_import(name), "setup", None)
        if not callable(setup):
            raise DatabaseError(f"{name} has no function setup(ioc)")
        setup(ioc)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        stem = Path(name).stem if name.endswith(".py") else name.rpartition(".")[2]
        theirs = [frame for frame in frames if Path(frame.filename).stem == stem]
        where = f"{theirs[-1].filename}:{theirs[-1].lineno}: " if theirs else ""
        cause = error if isinstance(error, DatabaseError) else f"{type(error).__name__}: {error}"
        raise DatabaseError(f"{where}{cause}") from None


def _import(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = Path(name)
    specification = importlib.util.spec_from_file_location(f"iocsuite_site_{path.stem}", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise DatabaseError(f"cannot find {name}")
    sys.path.append(str(path.parent.resolve()))  # for the modules that lie beside it
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


if __name__ == "__main__":
    main(sys.argv[1:])
