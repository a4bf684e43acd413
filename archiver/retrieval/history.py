"""One PV's samples as the operators see them."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from archiver.errors import BadRequest
from archiver.moments import Piece, count_of
from archiver.samples import Kind, Series, common_kind, merge, within
from archiver.store.interface import RangeContents, ReadResolution, Store, newest, overlay
from archiver.store.model import Batch, Pv
from archiver.times import DAY, END_OF_TIME

_COUNTING: Final = ReadResolution("moments", 30 * DAY)


class Result(NamedTuple):
    """A stream of series that are all of one kind."""

    kind: Kind
    parts: Iterator[Series]
    elements: int | None = None  # of each sample, where they are not the PV's own


class History:
    """What is stored of a PV, and what `pending` batches are about to store."""

    def __init__(self, store: Store, pv: Pv, pending: Sequence[Batch] = ()) -> None:
        self.pv = pv
        self._store = store
        self._pending = merge(part for batch in pending for part in batch.of_pv(pv.id))

    def scan(self, start: int, end: int, need: ReadResolution | None = None) -> Iterator[Piece]:
        end = min(end, END_OF_TIME)
        stored = functools.partial(self._store.scan, self.pv.id, start, end)
        return overlay(stored, within(self._pending, start, end), need)

    def latest(self, end: int) -> Series | None:
        return newest([self._store.latest(self.pv.id, end), *within(self._pending, 0, end)])

    def count(self, start: int, end: int) -> int:
        return sum(map(count_of, self.scan(start, end, _COUNTING)))

    def survey(self, start: int, end: int, enough: int) -> RangeContents:
        end = min(end, END_OF_TIME)
        if not (recent := within(self._pending, start, end)):
            return self._store.survey(self.pv.id, start, end, enough)
        earlier = self._store.survey(self.pv.id, start, recent[0].first - 1, enough)
        return earlier.including(self.scan(recent[0].first, end))

    def window(self, start: int, end: int, enough: int = 0) -> Window:
        return Window(self, start, end, enough)


class Window:
    """The samples of a range and the last one before it, widened to one kind if the PV's has changed."""

    def __init__(self, history: History, start: int, end: int, enough: int) -> None:
        """`count`, which includes the sample before the range, is exact only up to `enough`."""
        self._history, self._start = history, start
        prior, survey = history.latest(start - 1), history.survey(start, end, enough)
        self.count, self.empty = survey.samples + bool(prior), not survey.kinds
        # Samples that arrive from now on might be of yet another kind.
        self._end = start - 1 if self.empty else survey.last
        declared = history.pv.description.kind
        fallback = Kind.SCALAR_DOUBLE if declared is None else declared
        self.kind = common_kind([*survey.kinds, *([prior.kind] if prior else [])] or [fallback])
        self.prior = prior and prior.widened(self.kind)

    def pieces(self, need: ReadResolution | None) -> Iterator[Piece]:
        for piece in self._history.scan(self._start, self._end, need):
            yield piece.widened(self.kind) if isinstance(piece, Series) else piece

    def series(self, need: ReadResolution | None = None) -> Iterator[Series]:
        return (piece for piece in self.pieces(need) if isinstance(piece, Series))

    def with_prior(self, need: ReadResolution | None = None) -> Iterator[Series]:
        if self.prior:
            yield self.prior
        yield from self.series(need)

    def numeric(self) -> Window:
        if self.kind.is_text:
            raise BadRequest(f"{self._history.pv.name} holds text, and this operator needs numbers")
        return self
