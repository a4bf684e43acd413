"""The orders to one station, each confirmed by a later image of its register. No PVs, no clock."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final

from drivers.udc.communicator import Done, Station
from drivers.udc.communicator import Outcome as Reply
from drivers.udc.protocol import Rejected, write_order
from drivers.udc.registers import Access, Register
from iocs.orders import Order, OrderQueue, Outcome
from iocs.udc.image import Image
from iocs.udc.registers import is_safe_order

NOT_TAKEN: Final = "the station did not act on it"
_SETTLE_SECONDS: Final = 0.3  # the firmware shows the effect of a command within a tick
_MOTION: Final = ("POS_SP", "SCAN", "STOP")  # the latest of these wins, for each motor


@dataclass
class _Progress:
    before: dict[str, Any]  # the register when the order was given
    answered_at: float | None = None  # the time of the last image before the station's reply
    has_acted: bool = False


class StationOrders:
    """An order is confirmed once an image shows its effect, and a later one shows that the application runs."""

    def __init__(self, name: str, station: Station, image: Image, note: Callable[[str], object]) -> None:
        self.queue: OrderQueue[bytes] = OrderQueue(note)
        self._name = name
        self._station = station
        self._image = image
        self._progress: dict[Order[bytes], _Progress] = {}
        self._latest: dict[tuple[Register, bool], Done] = {}  # by register, and whether it is a safe order

    def submit(self, register: Register, value: float) -> Order[bytes]:
        """Raises ValueError.

        An order that is superseded or repeated before it is sent gives up its place. A safe one does so only for
        its repeat, because the station may refuse what supersedes it.
        """
        data, is_safe = register.encode(value), is_safe_order(register, value)
        if (older := self._latest.get((register, is_safe))) is not None:
            self._station.recall(older)
        motor, _, name = register.name.rpartition(":")
        rivals = [f"{motor}:{each}".lstrip(":") for each in _MOTION] if name in (*_MOTION, "MODE") else []
        shown = register.states[int(value)] if register.states else f"{value:g}"
        order = self.queue.submit(
            register.name, data, f"{self._name}:{register.name} {shown}", cancels=rivals
        )
        progress = self._progress[order] = _Progress(dict(self._image.values))

        def answered(reply: Reply) -> None:
            progress.answered_at = self._image.polled
            if isinstance(reply, Rejected):
                order.refuse(str(reply))
            elif isinstance(reply, Exception):
                order.lose(str(reply))

        def ended(failure: str | None) -> None:
            del self._progress[order]
            if progress.answered_at is None and failure is not None:
                if not is_safe:
                    self._station.recall(answered)
                self._station.cancel(answered, at_once=order.outcome is Outcome.LOST)

        order.when_ended(ended)
        self._latest[register, is_safe] = answered
        self._station.order(write_order(register.offset, data), answered, priority=is_safe)
        return order

    def review(self) -> None:
        """Call it with each new image."""
        image = self._image
        for order in self.queue:
            register, progress = image.layout.by_name[str(order.subject)], self._progress[order]
            if register.name == "RESET" and image.values["FAULTS"] & ~progress.before["FAULTS"]:
                self.queue.cancel(order.subject, "there is a new fault")
            elif progress.answered_at is None:
                continue
            elif progress.has_acted and image.is_alive:
                order.confirm()
            elif not progress.has_acted and self._shows(register, order.value, progress.before):
                progress.has_acted = True
            elif (
                image.is_alive
                and not progress.has_acted
                and image.time - progress.answered_at > _SETTLE_SECONDS
            ):
                order.refuse("the fault is still there" if register.name == "RESET" else NOT_TAKEN)

    def _shows(self, register: Register, data: bytes, before: dict[str, Any]) -> bool:
        values = self._image.values
        if register.access is Access.SETTING:
            return self._image.data[register.offset : register.offset + len(data)] == data
        if register.name == "RESET":
            return not values["FAULTS"] or values["FAULTS"] != before["FAULTS"]
        if register.name == "SCAN":
            return bool(values["STATE"]) or values["SCANS"] != before["SCANS"]
        return not values.get(register.name.replace("STOP", "MOVING"), values.get("STATE"))
