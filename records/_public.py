"""The names that `records` exports."""

from records.ca.settings import ServerSettings
from records.core.alarm import Severity, Status
from records.core.errors import DatabaseError, DeviceError, PutError, Refused
from records.core.record import Record
from records.group import Group
from records.ioc.ioc import Ioc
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

__all__ = [
    "ASub",
    "Aai",
    "Aao",
    "Ai",
    "Ao",
    "Bi",
    "Bo",
    "Calc",
    "Calcout",
    "Compress",
    "DatabaseError",
    "DeviceError",
    "Dfanout",
    "Event",
    "Fanout",
    "Group",
    "Histogram",
    "Int64in",
    "Int64out",
    "Ioc",
    "Longin",
    "Longout",
    "Lsi",
    "Lso",
    "Mbbi",
    "MbbiDirect",
    "Mbbo",
    "MbboDirect",
    "Permissive",
    "Printf",
    "PutError",
    "Record",
    "Refused",
    "Sel",
    "Seq",
    "ServerSettings",
    "Severity",
    "State",
    "Status",
    "Stringin",
    "Stringout",
    "Sub",
    "SubArray",
    "Waveform",
]
