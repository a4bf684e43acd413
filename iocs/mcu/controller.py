"""Polling one MCU: slowly while it is idle, and as fast as it answers while anything moves."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Final, NamedTuple, Protocol

from drivers.link import LinkError, within
from drivers.mcu.client import McuClient, Rows, Withdrawn
from drivers.mcu.protocol import ALL, BOARDS, AxisStatus, Fault, Rejected, Row, Word, count, number
from drivers.mcu.settings import SETTINGS, Settings
from drivers.timing import at_most
from iocs.mcu.axis import NOT_DONE, Axis
from records.core import clock

IDLE_SECONDS: Final = 1.0
STALE_SECONDS: Final = 4.0  # an idle period, a time-out and its repeat
_BUSY_SECONDS: Final = 0.05  # in case a status comes much sooner than the usual 90 ms

_LIFE: Final = ("life?",)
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
    def polled(self) -> None: ...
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
        self._losses = 0
        self._lifeless_connection = -1  # on which the MCU turned out to have no life counter
        self._connection = 0  # on which the settings were read
        self._rows: Rows = []
        self._signal_rows: list[Rows] = []

    async def send(self, *words: Word, wanted: Callable[[], bool] = lambda: True) -> None:
        """Raises LinkError or Rejected, or Withdrawn once it is not `wanted`."""
        await self._exchange([words], wanted)

    async def write(self, name: str, index: int, *numbers: float) -> None:
        """Change a setting or an output, and read it back. Raises LinkError or Rejected."""
        _, rows = await self._exchange([(name, index, *numbers), (f"{name}?", index)])
        if not _reads_as(rows, numbers):
            raise Rejected(Fault.BUSY, NOT_DONE)

    async def save(self) -> bool:
        """False if the MCU cannot tell what its flash holds. Raises LinkError or Rejected."""
        try:
            _, rows = await self._exchange([("save",), ("save?",)])
        except Rejected as rejection:
            if rejection.fault is not Fault.COMMAND:
                raise
            return False
        if not _reads_as(rows, [1]):
            raise Rejected(Fault.BUSY, NOT_DONE)
        return True

    async def _exchange(
        self, requests: Sequence[Sequence[Word]], wanted: Callable[[], bool] = lambda: True
    ) -> list[Rows]:
        """No order is sent after a loss, even if the MCU has come back since."""
        if self.lost:  # at once: waiting for a time-out each, twelve axes would queue for long
            raise LinkError(self.lost)
        losses = self._losses
        try:
            async with within(2 * STALE_SECONDS):  # a poll that hangs may never give up its turn
                return await self._client.exchange(
                    *requests, wanted=lambda: losses == self._losses and wanted()
                )
        except Withdrawn:
            if losses != self._losses:
                raise LinkError(self.lost or "contact was lost") from None
            raise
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
        asked = clock.monotonic()
        try:
            replies = await self._read(_SETUP if with_setup else ())
            if (self.lost and not with_setup) or clock.monotonic() - asked > STALE_SECONDS:
                self.reread_settings()  # the IOC itself was held up, and this is no longer fresh
                return
            rows, signal_rows, setup = self._per_axis(replies[0]), replies[1:4], replies[4:]
            statuses = {
                index: AxisStatus.parse(row)
                for index, row in enumerate(rows)
                if with_setup or row != self._rows[index]
            }
            signals = _signals(*signal_rows) if with_setup or signal_rows != self._signal_rows else None
            setups = [_setup(*each) for each in zip(*map(self._per_axis, setup), strict=True)]
        except LinkError as error:
            self._listener.lost(str(error))
        except (Rejected, ValueError) as error:
            self._listener.lost(f"bad reply: {error}")
        else:
            self._rows, self._signal_rows = rows, signal_rows
            self._deliver(statuses, signals, setups)

    async def _read(self, more: Sequence[Sequence[Word]]) -> list[Rows]:
        """A status counts only if the life counter moved while it was made."""
        if self._lifeless_connection != self._client.connections:
            try:
                before, *replies, after = await self._client.exchange(_LIFE, *_STATUS, *more, _LIFE)
            except Rejected as rejection:
                if rejection.fault is not Fault.COMMAND:
                    raise
                self._lifeless_connection = self._client.connections
            else:
                if before == after:
                    raise LinkError("its life counter stands still")
                return replies
        return await self._client.exchange(*_STATUS, *more)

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
        self._listener.polled()

    def lose(self, reason: str) -> None:
        """The listener calls this for each loss, whether the poll reported it or its deadline did."""
        if reason != self.lost:
            self.lost = reason
            self._losses += 1
            for axis in self.axes:
                axis.connection_changed()


def _reads_as(rows: Rows, numbers: Sequence[float]) -> bool:
    try:
        [row] = rows
        pairs = zip(map(number, row), numbers, strict=True)
        return all(math.isclose(read, sent, rel_tol=1e-6) for read, sent in pairs)
    except ValueError:
        return False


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
