"""Reducing and deleting old samples by the rules of the configuration."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Final

from archiver.config import RetentionRule
from archiver.errors import BadRequest
from archiver.names import glob_pattern
from archiver.retrieval import selection
from archiver.retrieval.bins import Bins
from archiver.retrieval.statistics import STATISTICS
from archiver.samples import Kind, Series, merge
from archiver.store import Store
from archiver.store.interface import ANY_SUMMARY
from archiver.store.model import Pv, Reduction
from archiver.times import SECOND, parse_duration

# Reduced in one transaction, unless one bin has more. Stored pieces are bounded in bytes as in samples.
_STEP_PIECES: Final = 24


class Retention:
    """Applies the retention rules to a store, in short steps."""

    def __init__(self, store: Store, rules: Sequence[RetentionRule]) -> None:
        self._store = store
        self._rules = [(re.compile(glob_pattern(rule.pvs)), rule) for rule in rules]
        shortest = min((parse_duration(rule.raw) for rule in rules if rule.raw), default=0)
        self.period = min(max(shortest / SECOND / 10, 1), 3600)  # seconds between passes

    def rule_for(self, pv: Pv) -> RetentionRule | None:
        named = (rule for _, rule in self._rules if rule.name and rule.name == pv.settings.policy)
        matching = (rule for pattern, rule in self._rules if pattern.match(pv.name))
        return next(named, None) or next(matching, None)

    def groups(self, pvs: Iterable[Pv]) -> Iterator[tuple[RetentionRule, list[int]]]:
        """The PVs that have a limit, by rule, and as many together as the store can take."""
        by_rule: dict[RetentionRule, list[int]] = {}
        for pv in pvs:
            if (rule := self.rule_for(pv)) and rule.raw:
                by_rule.setdefault(rule, []).append(pv.id)
        return ((rule, group) for rule, own in by_rule.items() for group in self._store.groups(own))

    def apply(self, rule: RetentionRule, pvs: Sequence[int], now: int) -> Iterator[None]:
        """Bring a group in line with its rule. It yields between steps, and may be abandoned there."""
        if lifetime := rule.keep if rule.reduce else rule.raw:
            self._store.trim(pvs, now - parse_duration(lifetime))
            yield
        if rule.reduce and rule.raw:
            yield from self._reduce_all(pvs, rule.reduce, now - parse_duration(rule.raw))

    def _reduce_all(self, pvs: Sequence[int], operator: str, limit: int) -> Iterator[None]:
        bins, starts = Bins(int(operator.partition("_")[2])), dict.fromkeys(pvs, 0)
        limit = bins.of(limit) * bins.width
        for pv, done in self._store.catalog.reductions(pvs).items():
            if done.operator == operator:
                starts[pv] = bins.of(done.until) * bins.width
        yield
        refusal = None
        for pv in self._store.occupied(starts, limit - 1):
            try:
                yield from self._reduce(pv, operator, bins, starts[pv], limit)
            except BadRequest as error:  # such as too full a bin, which must not hold up the other PVs
                refusal = error
        if refusal:
            raise refusal

    def _reduce(self, pv: int, operator: str, bins: Bins, start: int, limit: int) -> Iterator[None]:
        name = operator.partition("_")[0]
        while until := self._step_end(pv, start, limit, bins):
            produce = functools.partial(self._reduced, pv, start, until - 1, name, bins)
            self._store.reduce(pv, start, Reduction(operator, until), produce)
            start = until
            yield

    def _step_end(self, pv: int, start: int, limit: int, bins: Bins) -> int:
        """The edge of a bin, or zero if there is nothing more to reduce."""
        pieces = list(itertools.islice(self._store.scan(pv, start, limit - 1, ANY_SUMMARY), _STEP_PIECES))
        return (bins.of(pieces[-1].last) + 1) * bins.width if pieces else 0

    def _reduced(self, pv: int, start: int, end: int, name: str, bins: Bins) -> list[Series]:
        kinds = self._store.survey(pv, start, end).kinds
        parts = self._store.read(pv, start, end)
        if name == "firstSample":
            return list(selection.firsts(parts, bins))
        # The mean of states, of text or of a waveform's first element would be no use.
        numeric = all(kind.is_number and kind != Kind.SCALAR_ENUM for kind in kinds)
        if name == "lastSample" or not numeric:
            return list(selection.lasts(parts, bins))
        doubles = (part.widened(Kind.SCALAR_DOUBLE) for part in parts)
        return merge(STATISTICS[name].points(doubles, bins))
