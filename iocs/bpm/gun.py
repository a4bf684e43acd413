"""The gun's trigger, in the master's crate. It keeps firing without the IOC, which adopts its settings."""

import asyncio
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any, Final

from drivers.link import Address, LinkError, stay_connected
from drivers.optvme.boards import TIMING_ID, TimingRegister, joined, two_words
from drivers.optvme.client import TIMEOUT, CrateClient, connect
from drivers.optvme.protocol import Access, Outcome
from drivers.timing import at_most
from iocs.bpm.config import TIMING_SLOT, BpmConfig
from iocs.declare import add_number, update
from iocs.device_status import DeviceStatus
from iocs.meaning import safe_order, setting
from iocs.operator_log import OperatorLog
from iocs.orders import Order, OrderQueue
from iocs.permits import Permits
from iocs.subsystem_ioc import SubsystemIoc
from records import Bo, Refused, Severity, Status
from records.core import clock

DEADLINE: Final = TIMEOUT + 1
_POLL_SECONDS: Final = 0.5
_SWITCH: Final = TimingRegister.GUN
_OFF_FAILED: Final = "ON 0 has failed"
_RATE: Final = TimingRegister.RATE
_READ: Final = Access(TIMING_SLOT, 0, _RATE + 2)
_READ_LIFE: Final = Access(TIMING_SLOT, TimingRegister.LIFE, 1)


async def read_epoch(client: CrateClient) -> int:
    """Which run of the timing module its trigger count is from. Raises LinkError."""
    [words] = await client.demand([_READ])
    _check_id(words)
    return joined(words[TimingRegister.EPOCH : _SWITCH])


def _check_id(words: Sequence[int]) -> None:
    if not words or words[TimingRegister.ID] != TIMING_ID:
        raise LinkError(f"no timing module in slot {TIMING_SLOT.slot}")


class Gun:
    """The records that set and show the gun's trigger. It has a connection of its own, so shots delay no order."""

    def __init__(self, ioc: SubsystemIoc, config: BpmConfig, address: Address, wiring: object) -> None:
        pvs = ioc.group("LI:GUN:")
        self._address = address
        self._log = OperatorLog(pvs)
        self._status = DeviceStatus(pvs, "the timing module", self._log, deadline=DEADLINE)
        self._orders: OrderQueue[int] = OrderQueue(self._log.note)
        self._ordered = asyncio.Event()
        self._actual = {_SWITCH: 0, _RATE: 0}  # the rate in mHz
        self._on = pvs.add(
            Bo, "ON", "Trigger the gun", states=("Stopped", "Firing"), write=self._switch, archive=True
        )
        self._rate = add_number(
            pvs, "RATE_SP", "Shots a second", (0, config.max_rate), self._set_rate, EGU="Hz", PREC=1, archive=True
        )  # fmt: skip
        setting(self._rate, early=True, restore="unless_zero")
        for record in (self._on, self._rate):
            self._status.invalidate_on_loss(safe_order(record, 0))
        self._status.on_loss(self._on_loss)
        self._file = ioc.state_file("gun", {"": wiring})
        self._stop_reason = self._file.load(_parse)  # it stands until a reading shows that the gun is off
        self._permits = Permits(ioc, pvs, config.permits, self._permit_lost)
        ioc.background(self._status.watched(self._keep_polling))

    def _switch(self, on: int) -> Order[int]:
        if on:
            self._check_permits()
            return self._submit(_SWITCH, on, "ON 1")
        if not self._status.online:
            self._must_stop(_OFF_FAILED)
        return self._submit(_SWITCH, on, "ON 0")

    def _set_rate(self, rate: float) -> Order[int]:
        millihertz = round(rate * 1000)
        if self._actual[_SWITCH] and millihertz > self._actual[_RATE]:
            self._check_permits()
        return self._submit(_RATE, millihertz, f"RATE_SP {rate:g}")

    def _check_permits(self) -> None:
        if self._permits.missing:
            raise Refused(self._permits.missing)
        if self._stop_reason:
            raise Refused(f"the gun has yet to stop, since {self._stop_reason}")

    def _submit(self, register: TimingRegister, value: int, text: str) -> Order[int]:
        if not self._status.online:
            raise Refused("the timing module does not answer")
        self._ordered.set()
        return self._orders.submit(register, value, text)

    def _permit_lost(self, reason: str) -> None:
        for order in self._orders:
            starts = order.subject == _SWITCH or self._actual[_SWITCH]
            if order.value and starts:
                self._orders.cancel(order.subject, reason)
        self._must_stop(reason)

    def _must_stop(self, reason: str) -> None:
        if not self._stop_reason:
            self._stop_reason = reason
            self._file.save({"stop": reason})
            self._log.note(f"the gun must stop: {reason}", logging.WARNING)
            self._ordered.set()

    async def _keep_polling(self) -> None:
        await stay_connected(partial(connect, self._address), self._serve, self._lose, _POLL_SECONDS)

    async def _serve(self, client: CrateClient) -> None:
        while True:
            self._ordered.clear()
            await self._exchange(client)
            async with at_most(_POLL_SECONDS):
                await self._ordered.wait()

    async def _exchange(self, client: CrateClient) -> None:
        """Send the open orders, and judge them by the reading that follows."""
        orders, stops, asked = list(self._orders), bool(self._stop_reason), clock.monotonic()
        writes = [Access.write(TIMING_SLOT, _SWITCH, 0)] * stops + [
            Access.write(TIMING_SLOT, _RATE, *two_words(order.value)) if order.subject == _RATE
            else Access.write(TIMING_SLOT, _SWITCH, order.value)
            for order in orders
        ]  # fmt: skip
        *_, before, (_, words), after = await client.access([*writes, _READ_LIFE, _READ, _READ_LIFE])
        _check_id(words)
        if before.outcome is Outcome.OK and before == after and any(after.words):
            raise LinkError("its life counter stands still")
        if clock.monotonic() - asked > DEADLINE:
            raise LinkError("the reply is too old")
        self._actual = {_SWITCH: int(bool(words[_SWITCH])), _RATE: joined(words[_RATE:])}
        self._show()
        self._status.good()
        if stops and not self._actual[_SWITCH]:
            self._stop_reason = ""
            self._file.save({})
        elif self._actual[_SWITCH] and self._permits.lost:  # as when another computer has started it
            self._permit_lost(self._permits.lost)
        for order in orders:
            is_done = order.value == self._actual[_RATE if order.subject == _RATE else _SWITCH]
            if order.is_open and not is_done and (order.subject, order.value) == (_SWITCH, 0):
                self._must_stop(_OFF_FAILED)
            order.confirm() if is_done else order.refuse("the timing module did not do it")

    def _show(self) -> None:
        on, rate = self._on, self._rate
        if self._orders.get(_SWITCH) is None:
            if self._stop_reason and self._actual[_SWITCH]:
                on.set(1, Severity.MAJOR, Status.WRITE, "it fires, and must stop")
            elif not update(on, self._actual[_SWITCH]) and on.STAT == Status.WRITE:
                on.set(self._actual[_SWITCH])
        if self._orders.get(_RATE) is None:
            is_as_typed = round(rate.VAL * 1000) == self._actual[_RATE] != 0
            update(rate, rate.VAL if is_as_typed else self._actual[_RATE] / 1000)

    def _lose(self, reason: str) -> None:
        self._status.error()
        self._status.lost(reason)

    def _on_loss(self, reason: str, status: Status) -> None:
        if (order := self._orders.get(_SWITCH)) is not None and not order.value:
            self._must_stop(_OFF_FAILED)
        self._orders.lose_all(reason)


def _parse(saved: dict[str, Any]) -> str:
    if saved.keys() - {"stop"} or not isinstance(reason := saved.get("stop", ""), str):
        raise ValueError("expected why the gun must stop")
    return reason
