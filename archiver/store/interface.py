"""What the archiver needs of a store."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Final, Literal, NamedTuple, Protocol, Self

from archiver.moments import Piece, Summary, count_of
from archiver.samples import Kind, Series, merge, within
from archiver.store.location import WHOLE, Part
from archiver.store.model import Batch, Damage, Description, Outage, Pv, Reduction, RemotePvStatus, Settings
from archiver.times import END_OF_TIME

Progress = Callable[[int, int], object]  # called with the number done and the total


@dataclass(frozen=True)
class ReadResolution:
    """The coarsest resolution that a query accepts. A store may always give more detail.

    For "moments", a summary may stand for samples that lie in one bin. For "ends", only each bin's first
    and last sample matter. For "fields", only the samples that carry fields do.
    """

    what: Literal["moments", "ends", "fields"]
    width: int = 0  # of the bins, which are aligned to the epoch; zero if there are none
    before: int = END_OF_TIME + 1  # from this time on, all samples are needed

    def accepts(self, summary: Summary) -> bool:
        if self.what == "ends" or summary.last >= self.before:
            return False
        if self.what == "fields":
            return not summary.has_fields
        return not self.width or summary.first // self.width == summary.last // self.width


Need = ReadResolution  # the released name
ANY_SUMMARY: Final = ReadResolution("moments")


class RangeContents(NamedTuple):
    """The types, last time and number of a PV's samples in a range."""

    kinds: frozenset[Kind] = frozenset()
    last: int = 0  # the time of its last sample, if it has any
    samples: int = 0  # exact only up to the `enough` of `Store.survey`

    def including(self, pieces: Iterable[Piece]) -> "RangeContents":
        """Add pieces that are later than all counted so far."""
        kinds, last, samples = set[int](self.kinds), self.last, self.samples
        for piece in pieces:
            kinds.add(piece.kind)
            last, samples = piece.last, samples + count_of(piece)
        return RangeContents(frozenset(map(Kind, kinds)), last, samples)


class Catalog(Protocol):
    """The PVs, and what is recorded about them."""

    def pvs(self, after: int = 0) -> list[Pv]:
        """Those whose revision is greater, deleted ones included."""

    def add(self, settings: Mapping[str, Settings]) -> list[Pv]:
        """The PVs with these names. The settings apply only to those that are new."""

    def configure(self, settings: Mapping[int, Settings]) -> None: ...

    def describe(self, pv: int, description: Description) -> None: ...

    def aliases(self) -> dict[str, int]: ...

    def set_aliases(self, aliases: Mapping[str, int | None]) -> None:
        """None removes an alias."""

    def outages(self, pv: int | None, start: int, end: int, limit: int) -> list[Outage]:
        """The latest that touch the range, newest first. A PV's include the archiver's own."""

    def open_outages(self) -> list[Outage]: ...

    def drops(self) -> Counter[tuple[int, str]]: ...

    def reductions(self, pvs: Sequence[int]) -> dict[int, Reduction]:
        """Of those that have been reduced, in one of the store's `groups`."""

    def alive(self) -> int:
        """The time of the last batch, or zero."""


class Store(ABC):
    """The contract between the archiver and a database of samples.

    Methods block, may be called from any thread, and raise StoreError. Ranges include both ends.

    A PV has at most one sample at any time. Its samples may be of several kinds.
    """

    catalog: Catalog
    damaged: set[Damage]  # what this process has had to skip
    part: Part = WHOLE  # the PVs that this process records, where several archivers share the store

    @abstractmethod
    def append(self, batches: Sequence[Batch]) -> None:
        """Store live samples durably, all or none. This is the fast way in."""

    @abstractmethod
    def maintain(self, now: int) -> bool:
        """Do one short step of upkeep, such as sealing. False means that nothing was due.

        With `now` at END_OF_TIME, everything is due.
        """

    @abstractmethod
    def insert(self, pv: int, series: Series) -> int:
        """Add samples of any age, in any order. Those already stored stay. Returns how many were new."""

    @abstractmethod
    def delete(self, pv: int, start: int, end: int) -> int:
        """Returns how many samples were deleted. It works in steps, so that `append` is not held up."""

    @abstractmethod
    def reduce(self, pv: int, start: int, done: Reduction, produce: Callable[[], list[Series]]) -> None:
        """Replace the samples from `start` to just before `done.until`, and record that, all at once."""

    @abstractmethod
    def scan(self, pv: int, start: int, end: int, need: ReadResolution | None = None) -> Iterator[Piece]:
        """The samples in order, in bounded pieces. A paused iterator holds up nothing.

        A store may give a summary in place of samples that all lie in the range, if `need` accepts it.
        Without bins, a summary stands for no more than a piece of samples would hold.
        """

    @abstractmethod
    def latest(self, pv: int, end: int) -> Series | None:
        """The newest sample at or before `end`."""

    @abstractmethod
    def last_times(self) -> dict[int, int]:
        """The time of each PV's newest sample."""

    @abstractmethod
    def sample_sizes(self, only: int | None = None) -> dict[int, float]:
        """The bytes that a recent sample takes, for each PV or only one, where that is known."""

    @abstractmethod
    def space(self) -> tuple[int, int]:
        """Bytes used, and bytes free."""

    @abstractmethod
    def check(self, progress: Progress) -> Iterator[Damage]:
        """Read and verify everything."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def fault(self) -> str:
        """Why appended samples cannot be forwarded to the database now, or an empty string."""
        return ""

    def elsewhere(self, pvs: Sequence[int]) -> dict[int, RemotePvStatus]:
        """The status of those PVs that other archivers record."""
        return {}

    def survey(self, pv: int, start: int, end: int, enough: int = 0) -> RangeContents:
        """What a range holds. A store may stop counting samples at `enough`."""
        return RangeContents().including(self.scan(pv, start, end, ANY_SUMMARY))

    def groups(self, pvs: Iterable[int]) -> Iterator[list[int]]:
        """The PVs that `trim` and `occupied` take in one call."""
        return ([pv] for pv in pvs)

    def trim(self, pvs: Sequence[int], limit: int) -> None:
        """Delete the samples up to `limit`, but for each PV's last, which gives its value from then on."""
        for pv in pvs:
            if prior := self.latest(pv, limit):
                self.delete(pv, 0, prior.first - 1)

    def occupied(self, starts: Mapping[int, int], end: int) -> list[int]:
        """The PVs that may have samples from their own start to `end`."""
        return [pv for pv, start in starts.items() if start <= end]

    def read(self, pv: int, start: int = 0, end: int = END_OF_TIME) -> Iterator[Series]:
        return (piece for piece in self.scan(pv, start, end) if isinstance(piece, Series))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def overlay(
    scan: Callable[[ReadResolution | None], Iterable[Piece]],
    recent: list[Series],
    need: ReadResolution | None,
) -> Iterator[Piece]:
    """A scan together with recent samples that it may or may not have reached by now.

    Samples only ever move from `recent` into what is scanned, so reading `recent` first misses none.
    """
    if need and recent:
        need = replace(need, before=min(need.before, recent[0].first))
    for piece in scan(need):
        if recent and isinstance(piece, Series) and recent[0].first <= piece.last:
            yield from merge([piece, *within(recent, 0, piece.last)])
            recent = within(recent, piece.last + 1, END_OF_TIME)
        else:
            yield piece
    yield from recent


def newest(candidates: Iterable[Series | None]) -> Series | None:
    """The last sample of all these."""
    best = max((each for each in candidates if each), key=lambda each: each.last, default=None)
    return best and best[-1:]
