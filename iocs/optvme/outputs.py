"""Setpoints that follow the hardware, and write to it only when a client asks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from drivers.link import LinkError
from drivers.optvme.boards import Register, to_code, to_volts
from drivers.optvme.protocol import Access
from iocs.declare import refusing
from iocs.optvme.link import BoardLink, Image
from iocs.statefile import BestEffortSaver, StateFile
from records.types.io import Output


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


class Shadow:
    """The words last written to RIO slaves, which cannot be asked for them."""

    def __init__(self, file: StateFile) -> None:
        self._saver = BestEffortSaver(file, "the outputs of the RIO slaves")
        self.words: dict[str, int] = file.load().get("words", {})

    def note(self, key: str, word: int) -> None:
        self.words[key] = word
        self._saver.keep({"words": self.words})


def _as_remembered(image: Image, word: int) -> int:
    return word


class Setpoint:
    """Joins an output record to an AO or DO register.

    It takes its value from the board at first contact, after an outage, and when someone else has written.
    On a RIO slave it takes the remembered word, which `judge` may correct from the board's inputs.
    """

    def __init__(
        self, board: BoardLink, register: int, record: Output, scale: Scale, shadow: Shadow, *,
        strobed: Callable[[], bool] = lambda: True, judge: Callable[[Image, int], int] = _as_remembered,
    ) -> None:  # fmt: skip
        self._board = board
        self._register = register
        self._record = board.device_status.invalidate_on_loss(record)
        self._scale = scale
        self._shadow = shadow
        self._strobed = strobed
        self._judge = judge
        self._key = f"{board.name}.{register:#x}"
        self._word: int | None = None
        record.attach(self._write)
        board.watchers.append(self._watch)

    def _watch(self, image: Image | None) -> None:
        if image is None:
            self._word = None
            return
        if not self._board.config.kind.rio:
            # A word that was loaded without its strobe counts only while strobes are being held back.
            word = image[self._register - (Register.AO - Register.AO_ACTUAL) * self._strobed()]
        elif self._word is None:
            power_on = 0x8000 if self._register < Register.DO else 0
            word = self._judge(image, self._shadow.words.get(self._key, power_on))
        else:
            return
        if word != self._word:
            self._word = word
            self._record.set(self._scale.value(word & self._scale.mask))

    async def _write(self, value: Any) -> None:
        with refusing(ValueError):
            word = self._scale.word(value)

        def accesses() -> list[Access]:
            nonlocal word
            word |= (self._word or 0) & ~self._scale.mask
            load = self._board.write(self._register, word)
            if self._board.config.kind.rio or not self._strobed():
                return [load]
            return [load, self._board.write(Register.STROBE, 1 << (self._register - Register.AO))]

        def sent() -> None:
            self._word = word
            if self._board.config.kind.rio:
                self._shadow.note(self._key, word)

        try:
            await self._board.send(accesses, sent)
        except LinkError:
            self._record.revert_value()
            raise
