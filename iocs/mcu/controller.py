"""Polling one MCU: slowly while it is idle, and as fast as it answers while anything moves."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Final, NamedTuple, Protocol

from drivers.link import LinkError
from drivers.mcu.client import McuClient, Rows
from drivers.mcu.protocol import ALL, BOARDS, AxisStatus, Rejected, Row, Word, count, number
from drivers.mcu.settings import SETTINGS, Settings
from drivers.timing import at_most
from iocs.mcu.axis import Axis

IDLE_SECONDS: Final = 1.0
_BUSY_SECONDS: Final = 0.05  # in case a status comes much sooner than the usual 90 ms

_STATUS: Final = (("position?", ALL), ("remote?",), ("input?", ALL), ("output?", ALL))
_SETUP: Final = (("move_to?", ALL), *((f"{name}?", ALL) for name in SETTINGS))


class Signals(NamedTuple):
    """An MCU's remote switch, and its general-purpose inputs and outputs."""

    remote: bool
    inputs: list[int]
    outputs: list[int]


class Listener(Protocol):
    """What a controller reports to the records of its MCU."""

    def took_signals(self, signals: Signals) -> None: ...
    def lost(self, reason: str) -> None: ...


class Controller:
    """Polls one MCU, and passes each axis its status."""

    def __init__(
        self,
        client: McuClient,
        axis_count: int,
        listener: Listener,
        spawn: Callable[[Coroutine[Any, Any, Any]], object],
    ) -> None:
        self.lost = "no contact yet"
        self.remote = True
        self.axes = [Axis(self, each, spawn) for each in range(1, axis_count + 1)]
        self._client = client
        self._listener = listener
        self._poll_now = asyncio.Event()
        self._stale = True
        self._connection = 0  # on which the settings were read
        self._rows: Rows = []
        self._signal_rows: list[Rows] = []

    async def send(self, *words: Word) -> None:
        """Raises LinkError or Rejected."""
        if self.lost:  # at once: waiting for a time-out each, twelve axes would queue for long
            raise LinkError(self.lost)
        try:
            await self._client.exchange(words)
        finally:
            self._poll_now.set()

    def reread_settings(self) -> None:
        self._stale = True
        self._poll_now.set()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.closing(self._client):
            while True:
                started = loop.time()
                self._poll_now.clear()
                await self._poll()
                busy = not self.lost and any(axis.busy for axis in self.axes)
                async with at_most(started + (_BUSY_SECONDS if busy else IDLE_SECONDS) - loop.time()):
                    await self._poll_now.wait()

    async def _poll(self) -> None:
        # Nothing may be awaited between the reply and its delivery. That is how an axis knows that the
        # first status after a command's reply was asked for after the command.
        with_setup, self._stale = self._stale or bool(self.lost), False
        try:
            replies = await self._client.exchange(*_STATUS, *(_SETUP if with_setup else ()))
            rows, signal_rows, setup = self._per_axis(replies[0]), replies[1:4], replies[4:]
            statuses = {
                index: AxisStatus.parse(row)
                for index, row in enumerate(rows)
                if with_setup or row != self._rows[index]
            }
            signals = _signals(*signal_rows) if with_setup or signal_rows != self._signal_rows else None
            setups = [_setup(*each) for each in zip(*map(self._per_axis, setup), strict=True)]
        except LinkError as error:
            self._lose(str(error))
        except (Rejected, ValueError) as error:
            self._lose(f"bad reply: {error}")
        else:
            self._rows, self._signal_rows = rows, signal_rows
            self._deliver(statuses, signals, setups)

    def _per_axis(self, rows: Rows) -> Rows:
        if len(rows) < len(self.axes):
            raise ValueError(f"{len(rows)} axes, not {len(self.axes)}")
        return rows[: len(self.axes)]

    def _deliver(
        self,
        statuses: dict[int, AxisStatus],
        signals: Signals | None,
        setups: Sequence[tuple[float, Settings]],
    ) -> None:
        was, self.lost = (self.lost, self.remote), ""
        if signals is not None:
            self.remote = signals.remote
            self._listener.took_signals(signals)
        if setups:
            self._connection = self._client.connections
        elif self._connection != self._client.connections:
            self.reread_settings()  # it may have been switched off and on
        for index, status in statuses.items():
            axis = self.axes[index]
            if setups:
                axis.take_settings(setups[index][1])
            elif status.revision != axis.status.revision:
                self.reread_settings()
            axis.take_status(status, setups[index][0] if setups else None)
        for axis in self.axes:
            axis.polled()
            if was != (self.lost, self.remote):
                axis.connection_changed()

    def _lose(self, reason: str) -> None:
        if reason != self.lost:
            self.lost = reason
            self._listener.lost(reason)
            for axis in self.axes:
                axis.connection_changed()


def _signals(remote: Rows, inputs: Rows, outputs: Rows) -> Signals:
    [[is_remote]] = remote
    if not len(inputs) == len(outputs) == BOARDS:
        raise ValueError(f"expected {BOARDS} boards")
    return Signals(
        is_remote == "1", [count(word) for (word,) in inputs], [count(word) for (word,) in outputs]
    )


def _setup(target: Row, *rows: Row) -> tuple[float, Settings]:
    [word] = target
    parts: dict[str, Any] = {
        name: parse([number(each) for each in row])
        for (name, parse), row in zip(SETTINGS.items(), rows, strict=True)
    }
    return number(word), Settings(**parts)
