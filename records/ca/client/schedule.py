"""When to search for which name. No I/O: time is passed in.

A new name is asked for at once and then at doubling intervals. After six seconds it joins a slow rota,
which costs at most four datagrams a second however many names are absent. A few names of each lost
server are scouts, which never slow down that far. Any sign of a new server brings every name forward.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Final

from records.ca import wire
from records.core.convert import encode

DATAGRAM_SIZE: Final = 1400
_DELAYS: Final = (0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5.0)  # before the search of each stage
_ROTA: Final = len(_DELAYS) - 1
_SCOUT_STAGE: Final = 6
_PATIENT_STAGE: Final = 4  # and later ones are brought forward
_ROTA_PAUSE: Final = 0.25
_HURRY_PAUSE: Final = 1.0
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
        self._free_at = self._rota_at = self._may_hurry_at = -math.inf
        self._hurry = False

    def add(self, number: int, name: str, now: float, *, failures: int = 0, scout: bool = False) -> None:
        """`failures` counts recent connections that did not last: each doubles the first wait."""
        self.remove(number)
        request = wire.search_request(encode(name), number)
        search = self._searches[number] = _Search(request, 0, _SCOUT_STAGE if scout else _ROTA, now)
        self._queue(search, failures, now)

    def remove(self, number: int) -> bool:
        """Whether that search was going on."""
        search = self._searches.pop(number, None)
        if search is not None:
            search.wanted = False
        return search is not None

    def is_slow(self, number: int) -> bool:
        return number in self._searches and self._searches[number].stage > _PATIENT_STAGE

    def hurry(self) -> None:
        """Ask once more for every name, soon."""
        self._hurry = True

    def next_due(self) -> float:
        """When `take` should next be called."""
        times = [queue[0].due for queue in self._stages[:_ROTA] if queue]
        if self._stages[_ROTA]:
            due = self._stages[_ROTA][0].due
            times.append(max(due, min(self._rota_at, self._overdue_at(due))))
        if self._hurry:
            times.append(self._may_hurry_at)
        return max(min(times, default=math.inf), self._free_at)

    def take(self, now: float) -> list[bytes]:
        """The search requests to send now, joined into datagrams."""
        if now < self._free_at:
            return []
        if self._hurry and now >= self._may_hurry_at:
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
        self._rota_at = now + _ROTA_PAUSE
        return [bytes(datagram) for datagram in datagrams]

    def _fits(self, search: _Search, stage: int, datagrams: list[bytearray], now: float) -> bool:
        """Make room in the last datagram, if the pace allows. The rota only fills what is sent anyway."""
        in_rota = stage == _ROTA and now < self._overdue_at(search.due)
        if len(datagrams[-1]) + len(search.request) <= DATAGRAM_SIZE:
            return not in_rota or bool(datagrams[-1]) or now >= self._rota_at
        if in_rota or len(datagrams) == _DATAGRAMS_AT_ONCE:
            return False
        datagrams.append(bytearray())
        return True

    def _overdue_at(self, due: float) -> float:
        return due + max(0, self._max_period - _DELAYS[_ROTA])

    def _queue(self, search: _Search, stage: int, now: float) -> None:
        search.stage = min(stage, search.last_stage)
        search.due = now + min(_DELAYS[search.stage], self._max_period)
        self._stages[search.stage].append(search)

    def _bring_forward(self, now: float) -> None:
        self._hurry, self._may_hurry_at = False, now + _HURRY_PAUSE
        for queue in self._stages[_PATIENT_STAGE:]:
            for search in queue:
                search.due = now
            self._stages[0] += queue
            queue.clear()
