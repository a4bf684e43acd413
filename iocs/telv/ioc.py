"""The records of the TELV IOC, and the loop that joins them to the logic and the chassis."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Final

from drivers.cec.client import CecClient
from drivers.cec.protocol import FULL_SCALE_VOLTS, Trip, to_volts, to_word
from drivers.link import Address, LinkError, PendingWrite
from drivers.timing import ticks
from iocs.declare import add_button, add_switch, refusing
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.telv.config import Gauge, Node, TelvConfig
from iocs.telv.logic import CYCLE_SECONDS, REPLY_TIMEOUT, Interlock, combined_status, permits_beam
from records import Ai, Ao, Bi, Group, Ioc, Longin, Severity, Status

_VOLTS: Final[dict[str, Any]] = {"EGU": "V", "PREC": 3, "HOPR": FULL_SCALE_VOLTS, "archive": True}
_LIMIT: Final[dict[str, Any]] = {"DRVH": FULL_SCALE_VOLTS, **_VOLTS}
_LATCH: Final[dict[str, Any]] = {"states": ("OK", "Tripped"), "OSV": "MAJOR", "archive": True}


def build_ioc(config: TelvConfig, addresses: Mapping[str, Address]) -> Ioc:
    ioc = Ioc("TELV")
    for name, node in config.nodes.items():
        ioc.background(_Node(ioc.group(f"{name}:"), name, node, addresses[name]).poll)
    return ioc


class _Channel:
    def __init__(self, pvs: Group, gauge: Gauge, device_status: DeviceStatus) -> None:
        shown = device_status.invalidate_on_loss
        low, high = sorted((gauge.pressure(0), gauge.pressure(FULL_SCALE_VOLTS)))
        pressure: dict[str, Any] = {"EGU": gauge.units, "PREC": 12, "LOPR": low, "HOPR": high}
        self.volts = shown(pvs.add(Ai, "VOLT", "Gauge output", **_VOLTS))
        self.pressure = shown(pvs.add(Ai, "PRES", "Pressure, by the gauge's curve", archive=True, **pressure))
        self.hi_sp = shown(pvs.add(Ao, "HI_SP", "Upper limit of the window", **_LIMIT))
        self.lo_sp = shown(pvs.add(Ao, "LO_SP", "Lower limit of the window", **_LIMIT))
        self.hi_rb = shown(pvs.add(Ai, "HI_RB", "Upper limit in the chassis", **_VOLTS))
        self.lo_rb = shown(pvs.add(Ai, "LO_RB", "Lower limit in the chassis", **_VOLTS))
        self.latches = {
            Trip.HI: shown(pvs.add(Bi, "HI_TRIP", "Has been above the window", **_LATCH)),
            Trip.LO: shown(pvs.add(Bi, "LO_TRIP", "Has been below the window", **_LATCH)),
            Trip.FIRST: shown(
                pvs.add(Bi, "FIRST", "Was the first to trip", states=("No", "First"), archive=True)
            ),
        }


class _Node:
    """One chassis. It is the logic's listener."""

    def __init__(self, pvs: Group, name: str, node: Node, address: Address) -> None:
        self._address = address
        self._gauge = node.gauge
        self._logic = Interlock(node.channels, self)
        self._operator_log = OperatorLog(pvs)
        self._device_status = DeviceStatus(pvs, f"chassis {name}", self._operator_log)
        groups = [pvs.group(f"VAC{number}:") for number in range(1, node.channels + 1)]
        self._channels = [_Channel(group, node.gauge, self._device_status) for group in groups]
        self._setpoints = [limit for each in self._channels for limit in (each.hi_sp, each.lo_sp)]
        self._readbacks = [limit for each in self._channels for limit in (each.hi_rb, each.lo_rb)]
        for element, setpoint in enumerate(self._setpoints):
            setpoint.attach(partial(self._write_limit, element))
        self._status = pvs.add(Longin, "STATUS", "HI, LO and FIRST bits of all channels", archive=True)
        self._permit = pvs.add(
            Bi, "PERMIT", "Beam permit", states=("No beam", "Permitted"), ZSV="MAJOR", archive=True
        )
        self._button = add_button(
            pvs, "RESET", "Reset the latches", self._reset, "Reset", HIGH=0, archive=True
        )
        add_switch(pvs, "ENABLE", "Talk to the chassis", self._enable, ZSV="MINOR")
        self._device_status.invalidate_on_loss(self._status)

    async def poll(self) -> None:
        with contextlib.closing(CecClient(self._address, REPLY_TIMEOUT)) as client:
            async for now in ticks(CYCLE_SECONDS):
                if (request := self._logic.next_request(now)) is None:
                    continue
                try:
                    reply = await client.exchange(request)
                except LinkError as error:
                    self._logic.failed(str(error), time.monotonic())
                else:
                    self._logic.replied(reply, time.monotonic())

    # From clients.

    async def _write_limit(self, element: int, volts: float) -> None:
        with refusing(ValueError):
            word = to_word(volts)
        self._logic.set_limit(element, word, (write := PendingWrite()).settle)
        try:
            await write.confirmed()
        except LinkError:
            self._setpoints[element].set(self._readbacks[element].VAL)
            raise

    async def _reset(self) -> None:
        """The button reads 1 for just as long as the reset is under way."""
        self._logic.reset((write := PendingWrite()).settle)
        try:
            await write.confirmed()
        finally:
            self._button.db.defer(partial(self._button.set, 0))  # once monitors have seen the 1

    def _enable(self, enabled: bool) -> None:
        self._logic.set_enabled(enabled)
        if not enabled:
            self._withdraw("disabled", Status.DISABLE)

    # From the logic.

    def readings(self, words: Sequence[int]) -> None:
        for channel, word in zip(self._channels, words, strict=True):
            channel.volts.set(to_volts(word))
            channel.pressure.set(self._gauge.pressure(to_volts(word)))

    def limit(self, element: int, word: int) -> None:
        self._readbacks[element].set(to_volts(word))

    def adopted(self, element: int, word: int) -> None:
        self._setpoints[element].set(to_volts(word))

    def status(self, words: Sequence[int]) -> None:
        for channel, word in zip(self._channels, words, strict=True):
            for bit, latch in channel.latches.items():
                latch.set(bool(word & bit))
        self._status.set(combined_status(words))
        self._permit.set(permits_beam(words))
        self._device_status.good()

    def lost(self, reason: str) -> None:
        self._withdraw(reason, Status.COMM)

    def _withdraw(self, reason: str, status: Status) -> None:
        self._permit.set(0, Severity.INVALID, status, reason)
        self._device_status.lost(reason, status)

    def failed_exchange(self) -> None:
        self._device_status.error()

    def note(self, text: str) -> None:
        self._operator_log.note(text)
