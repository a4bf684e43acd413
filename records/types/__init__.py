"""The record types, a module for each family."""

from typing import Final

from records.core.record import Record
from records.types.analog import Ai, Ao
from records.types.arrays import Aai, Aao, SubArray, Waveform
from records.types.binary import Bi, Bo
from records.types.bits import MbbiDirect, MbboDirect
from records.types.calc import Calc, Calcout
from records.types.compress import Compress
from records.types.event import Event, Permissive, State
from records.types.fanout import Dfanout, Fanout, Seq
from records.types.histogram import Histogram
from records.types.integer import Int64in, Int64out, Longin, Longout
from records.types.longstrings import Lsi, Lso, Printf
from records.types.multibit import Mbbi, Mbbo
from records.types.sel import Sel
from records.types.strings import Stringin, Stringout
from records.types.subroutine import ASub, Sub

_ALL: Final[tuple[type[Record], ...]] = (
    Ai, Ao, Aai, Aao, SubArray, Waveform, Bi, Bo, MbbiDirect, MbboDirect, Calc, Calcout, Compress, Event,
    Permissive, State, Dfanout, Fanout, Seq, Histogram, Int64in, Int64out, Longin, Longout, Lsi, Lso,
    Printf, Mbbi, Mbbo, Sel, Stringin, Stringout, ASub, Sub,
)  # fmt: skip

RECORD_TYPES: Final = {kind.RTYP: kind for kind in _ALL}
