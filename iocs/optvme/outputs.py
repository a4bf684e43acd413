"""Setpoints that follow the hardware, and write to it only when a client asks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Self

from drivers.optvme.boards import Register, to_code, to_volts
from drivers.optvme.protocol import Access, Outcome
from iocs.declare import refusing
from iocs.optvme.link import BoardLink, Image, Job
from iocs.optvme.shadow import Shadow
from iocs.orders import Order
from records import Severity, Status
from records.core import clock
from records.types.io import Output

FOLLOW_SECONDS: Final = 5.0  # for a supply or a switch to do what its output says
_ACTUAL: Final = Register.AO_ACTUAL - Register.AO  # from an output's register to what its pins carry


@dataclass(frozen=True)
class Scale:
    """Between a record's value and a register's word. `word` raises ValueError."""

    word: Callable[[Any], int]
    value: Callable[[int], Any]
    mask: int = 0xFFFF  # the bits that the record owns

    @classmethod
    def analog(cls, full_scale: float, per_volt: float = 1.0, offset: float = 0.0) -> Self:
        def word(value: float) -> int:
            return to_code((value - offset) / per_volt, full_scale)

        def value(code: int) -> float:
            """The shortest decimal that gives this code, which is likely to be what was typed."""
            exact = to_volts(code, full_scale) * per_volt + offset
            rounded = (round(exact, digits) + 0.0 for digits in range(12))
            reach = abs(per_volt) * full_scale / 0x8000
            return next(
                (each for each in rounded if word(each) == code and abs(each - exact) <= reach), exact
            )

        return cls(word, value)

    @classmethod
    def digital(cls, mask: int) -> Self:
        def word(value: int) -> int:
            if value & ~mask:
                raise ValueError(f"{value} does not fit the port")
            return value

        return cls(word, int, mask)


@dataclass(frozen=True)
class Witness:
    """What a board's inputs say that an output's word is. `word` gives None while they cannot tell."""

    word: Callable[[Image], int | None] = lambda image: None
    tolerance: int = 0

    def agrees(self, seen: int, word: int) -> bool:
        return abs(seen - word) <= self.tolerance


class Setpoint:
    """Joins an output record to an AO or DO register.

    While it has no open order, it shows what the board puts out. An order is confirmed once the board's
    register and the `witness` show it.
    """

    def __init__(
        self, board: BoardLink, register: int, record: Output, scale: Scale, *,
        strobed: Callable[[], bool] = lambda: True, witness: Witness | None = None,
    ) -> None:  # fmt: skip
        self.register = register
        self.record = board.device_status.invalidate_on_loss(record)
        self._board = board
        self._scale = scale
        self._strobed = strobed
        self._witness = witness or Witness()
        self._word: int | None = None
        self._matched: tuple[int, Any] | None = None  # a word, and the record's value that stands for it
        record.attach(self.order)
        board.watchers.append(self._watch)

    def order(self, value: Any, overdue: Callable[[], object] | None = None) -> Order[Job]:
        """`overdue` is called if the board has it and the witness does not follow. Raises Refused."""
        with refusing(ValueError):
            word = self._scale.word(value)
        strobed = self._strobed()

        def judge(order: Order[Job], image: Image) -> None:
            self._judge(order, image, word, strobed)
            if order.is_open and clock.monotonic() - order.value.sent_at > FOLLOW_SECONDS:
                order.lose(f"its readback has not followed in {FOLLOW_SECONDS:g} s")
                if overdue is not None:
                    overdue()

        job = Job((word, strobed), lambda: self._accesses(word, strobed), judge)
        return self._board.submit(self.register, f"{self.record.NAME} {value:g}", job)

    def _accesses(self, word: int, strobed: bool) -> list[Access]:
        board = self._board
        load = board.write(self.register, word | board.image[self.register + _ACTUAL] & ~self._scale.mask)
        return [load, board.write(Register.STROBE, 1 << (self.register - Register.AO))] if strobed else [load]

    def _judge(self, order: Order[Job], image: Image, word: int, strobed: bool) -> None:
        if image[self.register + _ACTUAL * strobed] & self._scale.mask != word:
            order.refuse(order.value.why_not)
        elif (seen := self._witness.word(image)) is None or self._witness.agrees(seen, word):
            order.confirm()

    def _watch(self, image: Image | None) -> None:
        if image is None:
            self._word = self._matched = None
        elif self._board.orders.get(self.register) is None:
            self._follow(image)

    def _follow(self, image: Image) -> None:
        # A word that was loaded without its strobe counts only while strobes are being held back.
        self._show(image[self.register + _ACTUAL * self._strobed()])

    def _show(self, word: int) -> None:
        """A value that a client typed stays for as long as it gives this word."""
        record, self._word, own = self.record, word, word & self._scale.mask
        if record.SEVR == Severity.INVALID or record.UDF or not self._stands_for(own):
            record.set(self._scale.value(own))
        self._matched = own, record.VAL

    def _stands_for(self, word: int) -> bool:
        try:
            return self._matched == (word, self.record.VAL) or self._scale.word(self.record.VAL) == word
        except ValueError:
            return False


class RioSetpoint(Setpoint):
    """A RIO slave does not tell its outputs. This shows the remembered word, as far as the `witness` agrees."""

    def __init__(
        self, board: BoardLink, register: int, record: Output, scale: Scale, shadow: Shadow,
        witness: Witness | None = None,
    ) -> None:  # fmt: skip
        super().__init__(board, register, record, scale, witness=witness)
        self._shadow = shadow
        self._is_proven = False  # the witness has agreed with the remembered word since the last outage

    @property
    def _remembered(self) -> list[int]:
        return self._shadow.words(self._board.name, self.register)

    def _accesses(self, word: int, strobed: bool) -> list[Access]:
        before = self._remembered
        word |= before[0] & ~self._scale.mask
        # Of two words that it may have had, keep one that leaves the doubt standing.
        other = next((each for each in before if each != word), word)
        self._shadow.note(self._board.name, self.register, other, word)
        self._is_proven = False
        return [self._board.write(self.register, word)]

    def _judge(self, order: Order[Job], image: Image, word: int, strobed: bool) -> None:
        seen, failure = self._witness.word(image), order.value.failure
        if failure not in (None, Outcome.NO_LINK):
            self._shadow.note(self._board.name, self.register, self._remembered[0])
            order.refuse(order.value.why_not)
        elif failure is None if seen is None else self._witness.agrees(seen, word):
            self._shadow.note(self._board.name, self.register, self._remembered[-1])
            self._word, self._is_proven = self._remembered[0], seen is not None
            order.confirm()
        elif seen is None:
            order.lose("the slave's reply was lost")

    def _watch(self, image: Image | None) -> None:
        self._is_proven &= image is not None
        super()._watch(image)

    def _follow(self, image: Image) -> None:
        words, witness, mask = self._remembered, self._witness, self._scale.mask
        if (seen := witness.word(image)) is None:
            if len(words) > 1:
                self.record.invalidate(Status.WRITE, "the last write may not have acted")
            else:
                self._show(words[0] if self._word is None else self._word)
        elif agreeing := [word for word in words if witness.agrees(seen, word & mask)]:
            # An ADC that reads nothing agrees with the 0 of an output that was never written, or is in doubt.
            self._is_proven = len(words) == 1 and self._shadow.was_written(self._board.name, self.register)
            self._show(agreeing[-1])
        elif (
            self._word is not None
            and witness.tolerance
            and (self._is_proven or witness.agrees(seen, self._word))
        ):
            self._show(self._word)  # an ADC that departs from a proven word alarms, and changes no setpoint
        elif len(words) > 1 and witness.tolerance:
            self.record.invalidate(Status.READ, "the ADC shows neither of its last values")
        else:
            self._show(seen)
