"""The layout of the log files: plain CSV, whose last column names the format and its version.

With the version in a column, `pandas.read_csv` needs no options, and a line that a crash cut short shows.
No cell holds a user's text, a comma or a quote.
"""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Final, NamedTuple

from drivers.camac.wiring import CAVITIES, FAST_SIGNALS, SIGNALS, Interlock, StatusBit

VERSION: Final = 1
MAX_FILE_BYTES: Final = 100_000_000

_STATUS: Final = tuple(f"{bit.name}".lower() for bit in StatusBit)
_LATCHES: Final = tuple(f"intl_{bit.name}".lower() for bit in Interlock)
_PRESSURES: Final = tuple(signal.name for signal in SIGNALS[:CAVITIES])

Cell = str | int | float | None


class Kind(NamedTuple):
    """A type of log file: its name, its columns and where its files lie."""

    name: str  # of its folder too
    columns: tuple[str, ...]  # between "time,unit" and "format"

    @property
    def header(self) -> str:
        return ",".join(("time", "unit", *self.columns, "format")) + "\n"

    def line(self, time: float, unit: str, cells: Iterable[Cell]) -> str:
        stamp = datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        return ",".join((stamp, unit, *map(_text, cells), f"{self.name}/{VERSION}")) + "\n"

    def monthly(self, time: float) -> Path:
        return Path(self.name, f"{datetime.fromtimestamp(time, UTC):%Y-%m}.csv")

    def of_unit(self, unit: str, time: float, suffix: str = "") -> Path:
        """The names of a unit's files sort by time."""
        stamp = f"{datetime.fromtimestamp(time, UTC):%Y%m%dT%H%M%S.%f}"[:-3]
        return Path(self.name, f"{unit}_{stamp}Z{suffix}.csv")


INTL_LOG: Final = Kind(
    "intl_log", ("event", "first", "interlocks", "bits", "state", "power_kw", "reference_mv", *_PRESSURES)
)
FAST_LOG: Final = Kind("fast_log", ("state", "trips", *_STATUS, *_LATCHES, *(s.name for s in FAST_SIGNALS)))
FULL_LOG: Final = Kind("full_log", ("state", "trips", *_STATUS, *_LATCHES, *(s.name for s in SIGNALS)))
RUN_LOG: Final = Kind("run_log", ("state", "trips", "power_kw", "reference_mv", *_PRESSURES))
_KINDS: Final = {f"{kind.name}/{VERSION}": kind for kind in (INTL_LOG, FAST_LOG, FULL_LOG, RUN_LOG)}


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.5g}"
    return "" if cell is None else str(cell)


def bit_cells(status: int | None, latched: int | None) -> list[Cell]:
    """A 0 or 1 for each status bit and each interlock."""
    words = ((status, len(_STATUS)), (latched, len(_LATCHES)))
    return [None if word is None else word >> bit & 1 for word, count in words for bit in range(count)]


class BadLog(ValueError):
    """The message names the file, and the line if there is one."""


class Row(NamedTuple):
    """A line read from a log file, with its place for error messages."""

    kind: Kind
    time: datetime
    cells: dict[str, str]
    place: str

    def number(self, column: str) -> float:
        """NaN for a value that could not be read from the hardware."""
        try:
            return float(self.cells[column] or "nan")
        except ValueError:
            raise BadLog(f"{self.place}: {column} is {self.cells[column]!r:.40}, not a number") from None


def read_log(path: Path) -> Iterator[Row]:
    """The rows of any log, without those that a crash cut short. Raises BadLog or OSError."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise BadLog(f"{path}: larger than {MAX_FILE_BYTES // 10**6} MB")
    with path.open(encoding="utf-8-sig", newline="") as file:
        lines = csv.reader(file)
        try:
            header = next(lines, [])
            if header[:2] != ["time", "unit"] or header[-1] != "format":
                raise BadLog(f"{path}:1: not an RF log, whose header is time,unit,...,format")
            for cells in lines:
                if (row := _row(header, cells, f"{path}:{lines.line_num}")) is not None:
                    yield row
        except UnicodeDecodeError:
            raise BadLog(f"{path}: not an RF log, which is text in UTF-8") from None
        except csv.Error as error:
            raise BadLog(f"{path}:{lines.line_num}: {error}") from None


def _row(header: Sequence[str], cells: Sequence[str], place: str) -> Row | None:
    if len(cells) > len(header):
        raise BadLog(f"{place}: {len(cells)} values for {len(header)} columns")
    if len(cells) < len(header) or any(name.startswith(cells[-1]) and name != cells[-1] for name in _KINDS):
        return None
    if (kind := _KINDS.get(cells[-1])) is None:
        raise BadLog(f"{place}: the format {cells[-1]!r:.40} is unknown; is it from a newer iocsuite?")
    named = dict(zip(header, cells, strict=True))
    if missing := [column for column in kind.columns if column not in named]:
        raise BadLog(f"{place}: the column {missing[0]} is missing")
    try:
        time = datetime.fromisoformat(cells[0])
        time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise BadLog(f"{place}: {cells[0]!r:.40} is not a time such as 2026-01-31T12:00:00.000Z") from None
    return Row(kind, time, named, place)
