"""A bare Channel Access client that loads a server of counters. It costs the same against any server."""

import selectors
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from typing import Final

import numpy as np

_HEADER: Final = struct.Struct(">HHHHII")
_VERSION, _EVENT_ADD, _READ_NOTIFY, _CREATE, _CLIENT_NAME, _HOST_NAME = 0, 1, 15, 18, 20, 21
_TIME_DOUBLE: Final = 20
_EVENT: Final = np.dtype(
    {
        "names": ["command", "tag", "seconds", "nanoseconds", "value"],
        "formats": [">u2", ">u4", ">u4", ">u4", ">f8"],
        "offsets": [0, 12, 20, 24, 32],
    }
)
_EPICS_EPOCH: Final = 631_152_000
_BATCH: Final = 500
_TIMEOUT: Final = 90.0


def _message(
    command: int, payload: bytes = b"", kind: int = 0, count: int = 0, a: int = 0, b: int = 0
) -> bytes:
    payload += bytes(-len(payload) % 8)
    return _HEADER.pack(command, len(payload), kind, count, a, b) + payload


class Subscriber:
    """One Channel Access circuit that times gets and counts events. It waits for the server to listen."""

    def __init__(self, port: int) -> None:
        deadline = time.monotonic() + _TIMEOUT
        while True:
            try:
                self.socket = socket.create_connection(("127.0.0.1", port), _TIMEOUT)
                break
            except ConnectionRefusedError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.sendall(
            _message(_VERSION, count=13) + _message(_CLIENT_NAME, b"load\0") + _message(_HOST_NAME, b"here\0")
        )
        self._rest = b""
        self._sids: list[int] = []
        self._last = np.empty(0)
        self.restart_counts()

    def restart_counts(self) -> None:
        self.events = self.skipped = 0
        self.delays: list[float] = []

    def _receive(self) -> bytes:
        data = self.socket.recv(1 << 18)
        if not data:
            raise ConnectionError("the server closed the circuit")
        return self._rest + data

    def _messages(self) -> Iterator[tuple[int, int, int]]:
        data, at = self._receive(), 0
        while at + 16 <= len(data):
            command, size, _, _, a, b = _HEADER.unpack_from(data, at)
            if at + 16 + size > len(data):
                break
            at += 16 + size
            yield command, a, b
        self._rest = data[at:]

    def connect(self, count: int) -> None:
        """Have channels to the first `count` counters."""
        for start in range(len(self._sids), count, _BATCH):
            cids = range(start, min(start + _BATCH, count))
            self.socket.sendall(b"".join(_message(_CREATE, b"LOAD:%d\0" % cid, a=cid, b=13) for cid in cids))
            sids: dict[int, int] = {}
            while len(sids) < len(cids):
                sids.update((cid, sid) for command, cid, sid in self._messages() if command == _CREATE)
            self._sids += [sids[cid] for cid in cids]

    def time_gets(self, seconds: float) -> list[float]:
        """Round trips of one get after another."""
        trips: list[float] = []
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            request = _message(_READ_NOTIFY, b"", _TIME_DOUBLE, 1, self._sids[len(trips) % len(self._sids)])
            began = time.perf_counter()
            self.socket.sendall(request)
            while _READ_NOTIFY not in [command for command, _, _ in self._messages()]:
                pass
            trips.append(time.perf_counter() - began)
        return trips

    def subscribe(self) -> None:
        """Returns once the last counter has answered. From now on only `take_events` may read."""
        self._last = np.full(len(self._sids), np.nan)
        mask = struct.pack(">12xH2x", 1)
        requests = [
            _message(_EVENT_ADD, mask, _TIME_DOUBLE, 1, sid, tag) for tag, sid in enumerate(self._sids)
        ]
        for start in range(0, len(requests), 10 * _BATCH):
            batch = requests[start : start + 10 * _BATCH]
            self.socket.sendall(b"".join(batch))
            while np.isnan(self._last[start + len(batch) - 1]):
                self.take_events()

    def take_events(self) -> None:
        data = self._receive()
        events = np.frombuffer(data, _EVENT, len(data) // _EVENT.itemsize)
        self._rest = data[events.nbytes :]
        if not len(events):
            return
        if (events["command"] != _EVENT_ADD).any():
            raise ConnectionError("the server sent something other than an event")
        # Counters rise by one, so each one's total rise, less its events, is what was skipped.
        tags = events["tag"].astype(np.intp)
        counters, first, counts = np.unique(tags, return_index=True, return_counts=True)
        before = np.where(np.isnan(self._last[counters]), events["value"][first] - 1, self._last[counters])
        np.fmax.at(self._last, tags, events["value"].astype(float))
        self.skipped += int(np.maximum(self._last[counters] - before - counts, 0).sum())
        self.events += len(events)
        sample = events[::64]
        self.delays += (time.time() - _EPICS_EPOCH - sample["seconds"] - sample["nanoseconds"] / 1e9).tolist()


def listen(subscribers: Sequence[Subscriber], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    with selectors.DefaultSelector() as selector:
        for subscriber in subscribers:
            selector.register(subscriber.socket, selectors.EVENT_READ, subscriber)
        while (left := deadline - time.monotonic()) > 0:
            for key, _ in selector.select(left):
                key.data.take_events()
