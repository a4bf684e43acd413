"""The gun's trigger, in the master's crate. It keeps firing without the IOC, which adopts its settings."""

import asyncio

from drivers.link import LinkError
from drivers.optvme.boards import TIMING_ID, TimingRegister, joined, two_words
from drivers.optvme.client import CrateClient
from drivers.optvme.protocol import Access
from iocs.bpm.config import TIMING_SLOT
from iocs.declare import add_number
from iocs.device_status import DeviceStatus
from records import Bo, Group
from records.types.io import Output


class Gun:
    """The records that set and show the gun's trigger."""

    def __init__(self, pvs: Group, device_status: DeviceStatus, max_rate: float) -> None:
        self._client: CrateClient | None = None
        self._turn = asyncio.Lock()
        self._on = pvs.add(
            Bo, "ON", "Trigger the gun", states=("Stopped", "Firing"), write=self._switch, archive=True
        )
        self._rate = add_number(
            pvs, "RATE_SP", "Shots a second", (0, max_rate), self._set_rate, EGU="Hz", PREC=1, archive=True
        )
        device_status.invalidate_on_loss(self._on)
        device_status.invalidate_on_loss(self._rate)
        self._known: dict[Output, float] = {}

    async def poll(self, client: CrateClient) -> int:
        """Returns the epoch of the trigger count. Raises LinkError."""
        async with self._turn:
            [words] = await client.demand([Access(TIMING_SLOT, 0, TimingRegister.RATE + 2)])
            if words[TimingRegister.ID] != TIMING_ID:
                raise LinkError(f"no timing module in slot {TIMING_SLOT.slot}")
            self._client = client
            actual = {
                self._on: words[TimingRegister.GUN],
                self._rate: joined(words[TimingRegister.RATE :]) / 1000,
            }
            for record, value in actual.items():
                if self._known.get(record) != value:
                    self._known[record] = value
                    record.set(value)
        return joined(words[TimingRegister.EPOCH : TimingRegister.GUN])

    def lose(self) -> None:
        self._client = None
        self._known.clear()

    async def _switch(self, value: int) -> None:
        await self._write(self._on, value, TimingRegister.GUN, value)

    async def _set_rate(self, rate: float) -> None:
        millihertz = round(rate * 1000)
        await self._write(self._rate, millihertz / 1000, TimingRegister.RATE, *two_words(millihertz))

    async def _write(self, record: Output, value: float, register: int, *words: int) -> None:
        async with self._turn:
            try:
                if self._client is None:
                    raise LinkError("the master's crate does not answer")
                await self._client.demand([Access.write(TIMING_SLOT, register, *words)])
            except LinkError:
                self._known.pop(record, None)
                record.revert_value()
                raise
            self._known[record] = value
