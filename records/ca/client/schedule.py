"""When to search for which name. No I/O: time is passed in.

A new name is asked for at once and then at doubling intervals. After six seconds it joins a slow round-robin,
which costs at most four datagrams a second however many names are absent. A few names of each lost
server are probes, which never slow down that far. Any sign of a new server brings every name forward.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Final

from records.ca import wire
from records.core.convert import encode

DATAGRAM_SIZE: Final = 1400
_DELAYS: Final = (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5.0)  # before the search of each stage
_ROUND_ROBIN: Final = len(_DELAYS) - 1
_PROBE_STAGE: Final = 6
_SLOW_STAGE: Final = 4  # and later ones are brought forward
_ROUND_ROBIN_PAUSE: Final = 0.25
_SOON_PAUSE: Final = 1.0
# A server's socket buffer holds about 90 datagrams by default.
_DATAGRAMS_AT_ONCE: Final = 8
_PAUSE: Final = 0.01


@dataclass(slots=True)
class _Search:
    request: bytes
    stage: int
    last_stage: int
    due: float
    wanted: bool = True


class Schedule:
    """The names still to be found, each searched for at growing intervals."""

    def __init__(self, max_period: float) -> None:
        self._max_period = max_period
        self._searches: dict[int, _Search] = {}
        self._stages: list[deque[_Search]] = [deque() for _ in _DELAYS]  # each in order of `due`
        self._free_at = self._round_robin_at = self._soon_allowed_at = -math.inf
        self._soon = False

    def add(self, number: int, name: str, now: float, *, failures: int = 0, probe: bool = False) -> None:
        """`failures` counts recent connections that did not last: each doubles the first wait."""
        self.remove(number)
        request = wire.search_request(encode(name), number)
        search = self._searches[number] = _Search(request, 0, _PROBE_STAGE if probe else _ROUND_ROBIN, now)
        self._queue(search, failures, now)

    def remove(self, number: int) -> bool:
        """Whether that search was going on."""
        search = self._searches.pop(number, None)
        if search is not None:
            search.wanted = False
        return search is not None

    def is_slow(self, number: int) -> bool:
        return number in self._searches and self._searches[number].stage > _SLOW_STAGE

    def search_soon(self) -> None:
        """Ask once more for every name, soon."""
        self._soon = True

    def next_due(self) -> float:
        """When `take` should next be called."""
        times = [queue[0].due for queue in self._stages[:_ROUND_ROBIN] if queue]
        if self._stages[_ROUND_ROBIN]:
            due = self._stages[_ROUND_ROBIN][0].due
            times.append(max(due, min(self._round_robin_at, self._overdue_at(due))))
        if self._soon:
            times.append(self._soon_allowed_at)
        return max(min(times, default=math.inf), self._free_at)

    def take(self, now: float) -> list[bytes]:
        """The search requests to send now, joined into datagrams."""
        if now < self._free_at:
            return []
        if self._soon and now >= self._soon_allowed_at:
            self._bring_forward(now)
        datagrams = [bytearray()]
        for stage, queue in enumerate(self._stages):
            while queue and queue[0].due <= now:
                search = queue[0]
                if search.wanted and not self._fits(search, stage, datagrams, now):
                    break
                queue.popleft()
                if search.wanted:
                    datagrams[-1] += search.request
                    self._queue(search, search.stage + 1, now)
        if not datagrams[0]:
            return []
        self._free_at = now + _PAUSE * len(datagrams) / _DATAGRAMS_AT_ONCE
        self._round_robin_at = now + _ROUND_ROBIN_PAUSE
        return [bytes(datagram) for datagram in datagrams]

    def _fits(self, search: _Search, stage: int, datagrams: list[bytearray], now: float) -> bool:
        """Make room in the last datagram, if the pace allows. The round-robin only fills what is sent anyway."""
        in_round_robin = stage == _ROUND_ROBIN and now < self._overdue_at(search.due)
        if len(datagrams[-1]) + len(search.request) <= DATAGRAM_SIZE:
            return not in_round_robin or bool(datagrams[-1]) or now >= self._round_robin_at
        if in_round_robin or len(datagrams) == _DATAGRAMS_AT_ONCE:
            return False
        datagrams.append(bytearray())
        return True

    def _overdue_at(self, due: float) -> float:
        return due + max(0, self._max_period - _DELAYS[_ROUND_ROBIN])

    def _queue(self, search: _Search, stage: int, now: float) -> None:
        search.stage = min(stage, search.last_stage)
        search.due = now + min(_DELAYS[search.stage], self._max_period)
        self._stages[search.stage].append(search)

    def _bring_forward(self, now: float) -> None:
        self._soon, self._soon_allowed_at = False, now + _SOON_PAUSE
        for queue in self._stages[_SLOW_STAGE:]:
            for search in queue:
                search.due = now
            self._stages[0] += queue
            queue.clear()
