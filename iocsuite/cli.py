"""The `iocsuite` command."""

import io
import os
import sys
from typing import Annotated

import typer

from iocsuite.commands import (
    archiver,
    deploy,
    doctor,
    drill,
    facility,
    ioc,
    pvs,
    rf,
    screens,
    shots,
    snapshot,
    svoc,
)
from iocsuite.userio.errors import UserError, describe
from records.core.host import release

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(release())
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """EPICS soft IOCs in Python, a virtual facility to try them on, and an archiver."""


for command in (
    facility.up,
    facility.status,
    facility.env,
    pvs.pvs,
    facility.init,
    screens.screens,
    svoc.svoc,
    drill.drill,
    doctor.doctor,
    deploy.deploy,
):
    app.command()(command)
# Its arguments go on unparsed, because softIoc's -m applies to the -d flags that follow it.
app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True}, add_help_option=False
)(ioc.ioc)
for group in (archiver, rf, shots, snapshot):
    app.add_typer(group.app, name=group.__name__.rpartition(".")[2])


def _run() -> None:
    try:
        app(prog_name="iocsuite")
    finally:
        try:
            if sys.stdout is not None:
                sys.stdout.flush()
        except OSError:
            os.dup2(
                os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
            )  # or Python tries again as it exits
            raise


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and (
        sys.stdout.errors == "strict" or sys.stdout.encoding != "utf-8"
    ):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a µ in an ASCII locale
    try:
        _run()
    except UserError as error:
        sys.exit("\n".join(f"iocsuite: {line}" for line in str(error).splitlines()))
    except BrokenPipeError:  # as in `iocsuite pvs | head`
        pass
    except OSError as error:
        sys.exit(f"iocsuite: {describe(error)}")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if os.environ.get("IOCSUITE_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        sys.exit(f"iocsuite: unexpected {cause} (IOCSUITE_TRACEBACK=1 shows where)")
