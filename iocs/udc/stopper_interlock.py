"""The interlocks' records, and the fault sequence that closes the beam stopper."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Final, Self

from pydantic import BaseModel, model_validator

from drivers.udc.client import TreeClient
from drivers.udc.communicator import Outcome
from drivers.udc.protocol import write_order
from iocs.declare import add_button
from iocs.meaning import interlock
from iocs.operator_log import OperatorLog
from iocs.orders import LoggedRefusal, Order, OrderQueue
from iocs.orders import Outcome as OrderOutcome
from iocs.state_file import StateFile
from iocs.udc.config import UdcConfig
from iocs.udc.interlocks import Interlocks
from iocs.udc.orders import NOT_TAKEN
from iocs.udc.station import StationRecords
from records import Bi, Group, Longin, Severity, Status, Stringin
from records.core import clock
from records.types.io import Input

_CLOSE: Final = b"\0"


class _Latch(BaseModel):
    first: str = ""
    causes: dict[str, str] = {}  # by interlock

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(text.isprintable() for text in (self.first, *self.causes.values())):
            raise ValueError("a fault's name is not printable text")
        if self.causes and not self.first:
            raise ValueError("it has causes, and no first fault")
        return self


class StopperInterlock:
    """Each check tells the stopper either how long it may stay open, or that it must close and why.

    The latch is kept in a state file, and its first fault in the stopper too, so it outlives either of them.
    """

    def __init__(
        self,
        pvs: Group,
        config: UdcConfig,
        stations: Mapping[str, StationRecords],
        client: TreeClient,
        file: StateFile,
    ) -> None:
        assert config.stopper is not None
        self._stopper = stations[config.stopper]
        self._stopper.veto = self._veto
        self._stopper.on_order = self._follow_order
        self._stopper.on_image = self._review_image
        self._client = client
        self._file = file
        self._did_not_close = False
        self._stale_after = config.stale_after
        self._permit_ms = 1000 * config.permit_seconds
        self._logic = Interlocks(config, {name: station.image for name, station in stations.items()})
        self._recalled = False
        self._told: bytes | None = None  # the last order given to the stopper
        self._unanswered = 0
        self._is_answered = False  # since the last image
        self._owed_since: float | None = None  # when the stopper began to leave its orders undone
        self._shown: dict[Input, Any] = {}
        self._operator_log = OperatorLog(pvs)
        self._orders: OrderQueue[None] = OrderQueue(self._operator_log.note)
        self._ok = pvs.add(
            Bi, "OK", "The stopper may open", states=("Tripped", "OK"), ZSV="MAJOR", archive=True
        )
        self._first = pvs.add(Stringin, "FIRST", "First fault since the last reset", archive=True)
        self._fault = pvs.add(Stringin, "FAULT", "A fault that is present now", archive=True)
        self._trips = pvs.add(Longin, "TRIPS", "Trips since the IOC started", VAL=0, archive=True)
        add_button(pvs, "RESET", "Reset the interlocks", self._reset, "Reset", archive=True)
        self._members = [
            (member, *_member_records(pvs.group(f"{name}:"))) for name, member in self._logic.members.items()
        ]
        for record in (
            self._ok,
            self._first,
            self._fault,
            *(each for member in self._members for each in member[1:]),
        ):
            interlock(record)
        saved = file.load(_Latch.model_validate)
        self._logic.first = saved.first[:39]
        for name, member in self._logic.members.items():
            member.latched = saved.causes.get(name, "")[:39]
        self._saved = self._latch()

    def withdraw(self, reason: str, status: Status) -> None:
        """The checks have stopped: nothing that they showed is known any longer."""
        self._logic.lapse()
        self._orders.lose_all(reason)
        self._ok.set(False, Severity.INVALID, status, reason)
        for record in (self._fault, *(fault for _, fault, _, _ in self._members)):
            record.invalidate(status, reason)
        self._shown = {}

    def withdraw_if_lapsed(self, now: float) -> None:
        """OK must not wait for the sweep after which `check` will name the cause."""
        if self._logic.has_lapsed(now):
            self._shown[self._ok] = False
            self._ok.set(False)

    def check(self, now: float) -> None:
        logic, image = self._logic, self._stopper.image
        before = logic.first
        if image.data and not self._recalled:
            self._recalled = True
            logic.first = _printable(image.values["CAUSE"][:39]) or logic.first
        is_deaf = self._owed_since is not None and now - self._owed_since > self._stale_after
        self._did_not_close &= bool(image.values.get("OPEN") or image.values.get("OPEN_RB"))
        logic.check(now, is_deaf or self._did_not_close)
        self._tell_stopper(now)
        if (latch := self._latch()) != self._saved and self._file.save(latch):
            self._saved = latch
        if logic.first and not before:
            self._orders.cancel("RESET", f"a trip came: {logic.first}")
            if (order := self._stopper.orders.queue.get("OPEN")) is not None and order.value != _CLOSE:
                self._stopper.orders.queue.cancel("OPEN", f"a trip came: {logic.first}")
            self._operator_log.note(f"Trip: {logic.first}")
            self._trips.set(self._trips.VAL + 1)
        self._publish()

    def _latch(self) -> dict[str, Any]:
        causes = {name: member.latched for name, member in self._logic.members.items() if member.latched}
        return {"first": self._logic.first, "causes": causes} if self._logic.first else {}

    def _follow_order(self, order: Order[bytes]) -> None:
        """If an order to close does not get through, the permit is withdrawn instead."""

        def ended(failure: str | None) -> None:
            self._did_not_close |= order.outcome is OrderOutcome.LOST or failure == NOT_TAKEN

        if order.subject == "OPEN" and order.value == _CLOSE:
            order.when_ended(ended)

    def _review_image(self) -> None:
        if (order := self._orders.get("RESET")) is not None and not self._stopper.image.values["CAUSE"]:
            order.confirm()
        if self._is_answered:  # an acknowledgement is not enough: the stopper must hold what it was told
            self._is_answered = False
            start = self._stopper.image.layout.by_name["PERMIT"].offset
            if self._told is not None and self._stopper.image.data.startswith(self._told, start):
                self._owed_since = None

    def _tell_stopper(self, now: float) -> None:
        if not self._recalled or not (self._logic.ok or self._logic.first):
            return
        permit, cause = (self._stopper.image.layout.by_name[name] for name in ("PERMIT", "CAUSE"))
        data = permit.encode(self._permit_ms if self._logic.ok else 0) + cause.encode(self._logic.first)
        if data == self._told and self._unanswered:
            return
        if data != self._told:
            self._client.poll_now()  # a mere renewal goes with the next sweep
        if self._owed_since is None:
            self._owed_since = now
        self._told = data
        self._unanswered += 1
        self._stopper.station.order(write_order(permit.offset, data), self._answered, priority=True)

    def _answered(self, outcome: Outcome) -> None:
        self._unanswered -= 1
        self._is_answered |= isinstance(outcome, bytes)

    def _publish(self) -> None:
        logic = self._logic
        shown: dict[Input, Any] = {self._first: logic.first, self._fault: logic.fault, self._ok: logic.ok}
        for member, fault, tripped, cause in self._members:
            shown[fault], shown[tripped] = bool(member.fault), bool(member.latched)
            shown[cause] = member.latched
        if shown != self._shown:
            for record, value in shown.items():
                if value != self._shown.get(record):
                    record.set(value)
            self._shown = shown

    def _veto(self, register: str, value: float) -> None:
        if register == "OPEN" and value and not self._logic.ok:
            reason = self._logic.first or "not every station has answered yet"
            self._operator_log.note(f"Opening refused: {reason}")
            raise LoggedRefusal(f"interlocked: {reason}")

    def _reset(self) -> Order[None] | None:
        if not self._logic.first:
            return self._orders.get("RESET")
        self.check(clock.monotonic())
        if not self._logic.reset():
            self._operator_log.note(f"Reset refused: {self._logic.fault}")
            raise LoggedRefusal(f"the fault is still there: {self._logic.fault}")
        self._operator_log.note("Reset")
        order = self._orders.submit("RESET", None, "Reset")
        self.check(clock.monotonic())  # the permit is then ahead of any order to open
        return order


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)


def _member_records(pvs: Group) -> tuple[Bi, Bi, Stringin]:
    flag = partial(pvs.add, Bi, OSV="MAJOR", archive=True)
    return (
        flag("FAULT", "A fault is present now", states=("OK", "Fault")),
        flag("TRIP", "Has had a fault since the last reset", states=("OK", "Tripped")),
        pvs.add(Stringin, "CAUSE", "Its first fault since the last reset", archive=True),
    )
