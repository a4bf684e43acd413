"""The record types, a module for each family."""

from typing import Final

from records.record import Record
from records.types.analog import Ai, Ao
from records.types.arrays import Waveform
from records.types.binary import Bi, Bo
from records.types.calc import Calc, Calcout
from records.types.integer import Int64in, Int64out, Longin, Longout
from records.types.multibit import Mbbi, Mbbo
from records.types.strings import Stringin, Stringout

_ALL: Final[tuple[type[Record], ...]] = (
    Ai, Ao, Bi, Bo, Int64in, Int64out, Longin, Longout, Mbbi, Mbbo, Stringin, Stringout, Waveform,
    Calc, Calcout,
)  # fmt: skip

RECORD_TYPES: Final = {kind.RTYP: kind for kind in _ALL}
