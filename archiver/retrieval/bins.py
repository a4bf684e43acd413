"""Bins of time, aligned to the Unix epoch, and streams that are cut or filled by them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from archiver.errors import BadRequest
from archiver.moments import MOMENTS, Piece, Summary, combine, measure
from archiver.samples import Array, Series, concatenate, regroup, run_starts
from archiver.times import SECOND

MAX_BIN_SAMPLES: Final = 4_000_000  # for operators that need a whole bin in memory
MAX_BIN_BYTES: Final = 20 * MAX_BIN_SAMPLES
_BLOCK: Final = 16_384

Blank = Callable[[Series, Array], Series]  # changes the points, marked in the mask, that fill empty bins


@dataclass(frozen=True)
class Bins:
    """Time bins of one width, and the ways to group samples by them."""

    seconds: int

    @property
    def width(self) -> int:
        return self.seconds * SECOND

    @property
    def centre(self) -> int:
        return self.width // 2

    @property
    def whole_centre(self) -> int:
        return self.seconds // 2 * SECOND

    def of(self, time: int) -> int:
        return time // self.width

    def covering(self, start: int, end: int) -> tuple[int, int]:
        """The range widened to whole bins."""
        return self.of(start) * self.width, (self.of(end) + 1) * self.width - 1

    def divide(self, series: Series) -> tuple[Array, Array]:
        """The numbers of the occupied bins, and where each begins in the series."""
        first, last = self.of(series.first), self.of(series.last)
        if (last - first) * 16 < len(series):
            numbers = np.arange(first, last + 1)
            starts = series.time.searchsorted(numbers * self.width)
            occupied = np.append(starts[1:] != starts[:-1], True)
            return numbers[occupied], starts[occupied]
        numbers = series.time // self.width
        starts = run_starts(numbers)
        return numbers[starts], starts

    def measure(self, series: Series) -> tuple[Array, Array]:
        """The MOMENTS of the occupied bins, and where each begins."""
        numbers, starts = self.divide(series)
        rows = measure(series, starts)
        rows["bin"] = numbers
        return rows, starts

    def moments(self, pieces: Iterable[Piece]) -> Iterator[Array]:
        """The MOMENTS of the occupied bins, in blocks. A summary must lie in one bin."""
        held: list[tuple[float, ...]] = []
        for piece in pieces:
            if isinstance(piece, Summary):
                held.append(piece.moments(self.of(piece.first)))
            else:
                held += self.measure(piece)[0].tolist()
            if len(held) > _BLOCK:
                rows = combine(np.array(held, MOMENTS))
                held = rows[-1:].tolist()  # the last bin may go on
                if len(rows) > 1:
                    yield rows[:-1]
        if held:
            yield combine(np.array(held, MOMENTS))

    def whole(self, parts: Iterable[Series]) -> Iterator[Series]:
        """The same samples, cut only between bins."""
        held: list[Series] = []
        size = 0
        for part in regroup(parts, _BLOCK):
            cut = int(part.time.searchsorted(self.of(part.last) * self.width))
            if cut or (held and self.of(held[-1].last) != self.of(part.first)):
                yield concatenate([*held, part[:cut]])
                held, size = [], 0
            held.append(part[cut:])
            size += held[-1].nbytes
            if size > MAX_BIN_BYTES:
                raise BadRequest(
                    f"a bin of {self.seconds} s holds more than {MAX_BIN_SAMPLES:,} samples or "
                    f"{MAX_BIN_BYTES // 10**6} MB, the limit of this operator: use shorter bins"
                )
        if held:
            yield concatenate(held)

    def filled(self, points: Iterable[Series], end: int, blank: Blank | None = None) -> Iterator[Series]:
        """Repeat each point, one to a bin, in the empty bins after it, up to the bin of `end`."""
        carried: Series | None = None
        for part in points:
            if len(part):
                known = concatenate([carried, part]) if carried else part
                yield from self._repeat(known, self.of(known.last) - 1, blank)
                carried = known[-1:]
        if carried:
            yield from self._repeat(carried, self.of(end), blank)

    def _repeat(self, known: Series, last: int, blank: Blank | None) -> Iterator[Series]:
        numbers, offset = known.time // self.width, known.first % self.width
        for begin in range(int(numbers[0]), last + 1, _BLOCK):
            wanted = np.arange(begin, min(begin + _BLOCK, last + 1))
            source = numbers.searchsorted(wanted, "right") - 1
            points = replace(known[source], time=wanted * self.width + offset)
            yield blank(points, numbers[source] != wanted) if blank else points
