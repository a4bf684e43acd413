"""The records of one station, and the loop that joins them to the logic and the link."""

import contextlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import Any, Final

from drivers.lightlink import memory
from drivers.lightlink.client import LightLinkClient, send_reset
from drivers.lightlink.descriptors import CHANNELS, FIRST_FLAG, FLAGS, STATIONS
from drivers.lightlink.framing import FramingFault
from drivers.lightlink.protocol import CYCLE_SECONDS, Pool, Reply
from drivers.link import Address, LinkError
from drivers.timing import at_most, ticks
from iocs.declare import update, wrapped
from iocs.device_status import DeviceStatus
from iocs.meaning import interlock
from iocs.operator_log import OperatorLog
from iocs.preacc.logic import StationControl, Write
from iocs.preacc.orders import refuse_on_error
from iocs.preacc.parameter import Parameter
from records import Bi, Group, Longin, Longout, Status, Waveform
from records.core import clock

_REPLY_TIMEOUT: Final = 0.2
DEADLINE: Final = 3.0
_RESET_SECONDS: Final = 4.0


def check_word(value: int) -> int:
    if not 0 <= value <= 0xFFFF:
        raise ValueError(f"{value} is outside 0 to FFFF")
    return value


class Station:
    """It is the logic's listener."""

    def __init__(
        self,
        pvs: Group,
        link_pvs: Group,
        name: str,
        address: Address,
        operator_log: OperatorLog,
        recorded: bytes,
        save: Callable[[bytes], None],
    ) -> None:
        self._title = STATIONS[name]
        self._operator_log = operator_log
        self._save = save
        self._client = LightLinkClient(address, _REPLY_TIMEOUT)
        self._device_status = device_status = DeviceStatus(
            link_pvs, f"the {self._title.lower()} station", operator_log, deadline=DEADLINE
        )
        device_status.on_loss(self._show_lost)
        self.communicate = device_status.watched(self._communicate)
        self.control = StationControl(CHANNELS[name], self, clock.monotonic, recorded)
        self.parameters = {
            n: Parameter(pvs, each, self.control, device_status) for n, each in CHANNELS[name].items()
        }
        self.control.allowed = lambda channel: self.parameters[channel].allowed
        self.on_dump: Callable[[int, bytes | None], None] = lambda address, data: None
        self._add_status(pvs, name)
        self._add_front_panel(pvs)
        self._rejected = device_status.invalidate_on_loss(
            link_pvs.add(Longin, "REJECTED", "Damaged commands, modulo 256")
        )
        self._framing_errors = {
            kind: link_pvs.add(Longin, f"BAD_{kind.name}", f"Replies with a bad {kind.value}", VAL=0)
            for kind in FramingFault
        }

    def _add_status(self, pvs: Group, name: str) -> None:
        invalidate_on_loss = self._device_status.invalidate_on_loss
        self._pulse = invalidate_on_loss(
            pvs.add(Waveform, "PULSE", "The ADCs at each pulse", FTVL="FLOAT", NELM=16, EGU="V", PREC=3)
        )
        self._status = invalidate_on_loss(pvs.add(Longin, "STATUS", "Binary status", archive=True))
        self._resets = invalidate_on_loss(
            pvs.add(Longin, "RESETS", "Resets since power-on, modulo 256", archive=True)
        )
        restoring: dict[str, Any] = {"states": ("Running", "Restoring"), "OSV": "MINOR", "archive": True}
        self._restoring = invalidate_on_loss(
            pvs.add(Bi, "RESTORING", "Asks for its settings back", **restoring)
        )
        self._flags = [
            invalidate_on_loss(
                pvs.add(
                    Bi, flag, text, states=("No", "Yes"), ZSV="MAJOR" if vital else "NO_ALARM", archive=True
                )
            )
            for flag, text, vital in FLAGS[name]
        ]
        for record in self._flags:
            interlock(record)

    def _add_front_panel(self, pvs: Group) -> None:
        def select(address: int) -> None:
            self.control.panel_address = check_word(address)

        def load(word: int) -> Awaitable[None] | None:
            return self.load(self.control.panel_address, word)

        pvs.add(Longout, "PANEL_ADDR", "Front panel: address", write=refuse_on_error(select), VAL=0)
        pvs.add(Longout, "PANEL_LOAD", "Front panel: load a word", write=refuse_on_error(load), VAL=0)
        self._panel_word = self._device_status.invalidate_on_loss(
            pvs.add(Longin, "PANEL_WORD", "Front panel: the word there")
        )

    def load(self, address: int, word: int) -> Write:
        """Two bytes into memory. Raises ValueError, Refused or LinkError."""
        if address % 2 or not memory.writable(address):
            raise ValueError(f"{address:04X} is not an even address in RAM or on an output card")
        if address == memory.WARM_WORD:
            raise ValueError(f"without its word at {address:04X}, the next reset would lose every setting")
        data, loaded = check_word(word).to_bytes(2), memory.Outputs()
        loaded.store(address, data)
        for channel in memory.channels_at(address, len(data)):
            if address == memory.channel_address(channel):
                self.parameters[channel].check_setting(loaded.counts(channel))
            else:
                self.parameters[channel].check_switch(loaded.is_on(channel))
        order = self.control.load(address, data)
        self.note(f"loading {order.text}")
        return order

    async def reset(self, timing: Address) -> None:
        """Returns when the station has counted a reset. Raises LinkError."""
        before = self.control.resets
        await send_reset(timing)
        async with at_most(_RESET_SECONDS):
            async for _ in ticks(CYCLE_SECONDS):
                if self.control.resets not in (None, before):
                    return
        raise LinkError("the station has not counted a reset")

    async def _communicate(self) -> None:
        with contextlib.closing(self._client):
            async for _ in ticks(CYCLE_SECONDS):
                conversation = self.control.cycle()
                step = partial(next, conversation)
                while True:
                    try:
                        command = step()
                    except StopIteration:
                        break
                    reply: Reply | str
                    try:
                        reply = await self._client.exchange(command)
                    except LinkError as error:
                        reply = str(error)
                    step = partial(conversation.send, reply)

    # From the logic.

    def pool(self, pool: Pool) -> None:
        self._pulse.set([memory.word_volts(word) for word in pool.readings])
        for bit, channel in enumerate(memory.RELAYS):
            if (parameter := self.parameters[channel]).show_status(is_on := bool(pool.status >> bit & 1)):
                how = "has come back on" if is_on else "is held off by its own interlock"
                self.note(f"{parameter.descriptor.name} {how}")
        if update(self._status, pool.status):
            for bit, flag in enumerate(self._flags, FIRST_FLAG):
                flag.set(pool.status >> bit & 1)
        update(self._resets, pool.resets)
        update(self._rejected, pool.rejected)
        update(self._restoring, pool.request is not None and not pool.request.press)
        if self.control.panel_is_selected:
            update(self._panel_word, pool.panel_word)
        self._device_status.good()

    def averages(self, counts: Sequence[float]) -> None:
        for channel, average in zip(memory.ADCS, counts, strict=True):
            self.parameters[channel].show_reading(average)
        for kind, record in self._framing_errors.items():
            update(record, wrapped(self._client.framing_errors[kind]))

    def settings(self, channels: Iterable[int]) -> None:
        for channel in channels:
            self.parameters[channel].show_setting()

    def record(self, outputs: bytes) -> None:
        self._save(outputs)

    def dump(self, address: int, data: bytes) -> None:
        self.on_dump(address, data)

    def lost(self, reason: str) -> None:
        self._device_status.lost(reason)

    def _show_lost(self, reason: str, status: Status) -> None:
        self.control.start_over(reason)
        for parameter in self.parameters.values():
            parameter.show_lost()
        if self.control.dump_address is not None:
            self.on_dump(self.control.dump_address, None)

    def failed_exchange(self) -> None:
        self._device_status.error()

    def note(self, text: str) -> None:
        self._operator_log.note(f"{self._title}: {text}")
