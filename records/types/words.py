"""What the records whose raw value is a word of bits share: bi, bo, mbbi, mbbo, mbbiDirect and mbboDirect."""

from typing import ClassVar, Final

from records.core import menus
from records.core.alarm import DBE_CHANGE
from records.core.convert import Dbf
from records.core.fields import MOD, PP, RO, integer, menu
from records.types.device import DONE, FAILED
from records.types.io import Input, Io, Output
from records.types.soft import ASYNC_SOFT, RAW_SOFT, SOFT

WORD: Final = 0xFFFF_FFFF


class Word(Io):
    """Adds RVAL and MASK, for a record whose raw value is a word of bits."""

    DEVICES: ClassVar[menus.Menu] = (SOFT, RAW_SOFT, ASYNC_SOFT)

    MLST: int
    RVAL = integer(Dbf.ULONG, PP)
    ORAW = MASK = integer(Dbf.ULONG, RO)
    SIMM = menu(menus.SIMM, MOD)

    def post_word(self, events: int) -> int:
        """Post VAL and RVAL, with `events` and as they have changed. Returns the events of VAL."""
        if self.VAL != self.MLST:
            events |= DBE_CHANGE
            self.MLST = self.VAL
        if events:
            self.post_value(events)
        if self.RVAL != self.ORAW:
            self.post_if_changed("RVAL", "ORAW", events | DBE_CHANGE)
        return events


class ShiftedWord(Word):
    """NOBT bits of the word, from bit SHFT up."""

    NOBT: int
    SHFT = integer(Dbf.USHORT)

    def prepare(self) -> None:
        super().prepare()
        if not self.MASK and 0 <= self.NOBT <= 32:
            self.MASK = (1 << self.NOBT) - 1
        if self.is_raw:
            self.MASK = self.shifted(self.MASK if self.NOBT else WORD)

    def shifted(self, bits: int) -> int:
        return (bits << (self.SHFT & 31)) & WORD


class WordInput(Word, Input):
    """The base of bi, mbbi and mbbiDirect."""

    def read_link(self) -> int:
        if not self.fetch(self.INP, "VAL"):
            return FAILED
        self.UDF = 0  # even for a constant, unlike other inputs
        return DONE


class WordOutput(Word, Output):
    """The base of bo, mbbo and mbboDirect."""

    RBV = ORBV = integer(Dbf.ULONG, RO)
    IVOV = integer(Dbf.USHORT)

    def set_raw(self) -> None:
        """Work out RVAL from VAL."""
        raise NotImplementedError

    def substitute(self) -> None:
        self.VAL = self.IVOV
        self.set_raw()

    def adopt(self, value: int) -> None:
        self.VAL, self.UDF = value, 0
        self.set_raw()
