"""rf plot and rf trips."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iocsuite.commands.options import Data
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import print_table

if TYPE_CHECKING:
    from iocs.rf.logfiles import Row

app = typer.Typer(no_args_is_help=True, help="Read the RF logs.")


def _unit(text: str) -> str | None:
    """U01, from "U01", "u1" or "1"."""
    match = re.fullmatch(r"(?:RF:)?U?([0-9]{1,2})", text.upper())
    return f"U{int(match[1]):02}" if match else None


def _rows(path: Path, unit: str | None) -> list["Row"]:
    from iocs.rf.logfiles import BadLog, read_log

    try:
        return [row for row in read_log(path) if unit in (None, row.cells["unit"])]
    except BadLog as error:
        raise UserError(str(error)) from None


def _wanted_unit(text: str | None) -> str | None:
    if text is not None and _unit(text) is None:
        raise UserError(f"{text!r} is not a unit such as U01")
    return None if text is None else _unit(text)


def _find(what: str, data: Path, dump: bool) -> Path:
    if Path(what).is_file():
        return Path(what)
    if (unit := _unit(what)) is None:
        raise UserError(f"{what!r} is neither a unit, such as U01, nor a file")
    folder = data / "rf" / ("fast_log" if dump else "run_log")
    if not (files := sorted(folder.glob(f"{unit}_*.csv"))):
        raise UserError(f"{folder} has no {'dump' if dump else 'run'} of {unit}; is --data the right folder?")
    return files[-1]


@app.command()
def plot(
    what: Annotated[str, typer.Argument(metavar="UNIT|FILE", help="A unit's latest run, or any log file.")],
    dump: Annotated[bool, typer.Option("--dump", help="The unit's latest FAST_LOG dump instead.")] = False,
    unit: Annotated[str | None, typer.Option(help="Which unit of a FULL_LOG file.")] = None,
    column: Annotated[list[str] | None, typer.Option(help="Draw this column; may be repeated.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .png, .svg or .pdf. By default the log's name as .png."),
    ] = None,
    data: Data = DEFAULT_DATA,
) -> None:
    """Draw a conditioning run, a FAST_LOG dump or a month of FULL_LOG."""
    from iocs.rf.logfiles import INTL_LOG, BadLog

    path = _find(what, data, dump)
    output = output or Path(path.with_suffix(".png").name)
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"{output}: expected a name that ends in .png, .svg or .pdf")
    if not (rows := _rows(path, _wanted_unit(unit))):
        raise UserError(f"{path} has no records" + (f" of {unit}" if unit else ""))
    if rows[0].kind is INTL_LOG:
        raise UserError(f"{path} is a list of interlocks, which `iocsuite rf trips` prints")
    if len(units := sorted({row.cells["unit"] for row in rows})) > 1:
        raise UserError(f"{path} holds {units[0]} to {units[-1]}: choose one with --unit")
    if unknown := [name for name in column or () if name not in rows[0].cells]:
        raise UserError(f"{path} has no column {unknown[0]!r}; it has {', '.join(rows[0].kind.columns)}")
    try:
        from iocsuite.subsystems.rf.plot import draw
    except ModuleNotFoundError as error:
        raise UserError(f"plots need {error.name}: pip install matplotlib") from None
    try:
        draw(rows, f"{units[0]}: {path.name}", column or ()).savefig(output)
    except BadLog as error:
        raise UserError(str(error)) from None
    print(output)


@app.command()
def trips(
    unit: Annotated[str | None, typer.Argument(metavar="UNIT", help="By default all units.")] = None,
    data: Data = DEFAULT_DATA,
) -> None:
    """List what INTL_LOG holds: when each unit tripped, at what power, and which interlocks worked."""
    wanted, folder = _wanted_unit(unit), data / "rf"
    if not folder.is_dir():
        raise UserError(f"{folder} does not exist; is --data the right folder?")
    paths = sorted(folder.glob("intl_log/*.csv"))
    rows = [row for path in paths for row in _rows(path, wanted) if "interlocks" in row.cells]
    table = [["Time (UTC)", "Unit", "Event", "State", "Power (kW)", "First", "Interlocks"]]
    columns = ("unit", "event", "state", "power_kw", "first", "interlocks")
    table += [[f"{row.time:%Y-%m-%d %H:%M:%S}", *(row.cells[name] for name in columns)] for row in rows]
    print_table(table)
