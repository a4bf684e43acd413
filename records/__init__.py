"""EPICS records in Python, served over Channel Access.

The names in `__all__`, here and in `records.ca`, are the public interface.
"""

from records.alarm import Severity, Status
from records.ca.settings import ServerSettings
from records.errors import DatabaseError, DeviceError, PutError, Refused
from records.group import Group
from records.ioc import Ioc
from records.record import Record
from records.types.analog import Ai, Ao
from records.types.arrays import Waveform
from records.types.binary import Bi, Bo
from records.types.calc import Calc, Calcout
from records.types.integer import Int64in, Int64out, Longin, Longout
from records.types.multibit import Mbbi, Mbbo
from records.types.strings import Stringin, Stringout

__all__ = [
    "Ai",
    "Ao",
    "Bi",
    "Bo",
    "Calc",
    "Calcout",
    "DatabaseError",
    "DeviceError",
    "Group",
    "Int64in",
    "Int64out",
    "Ioc",
    "Longin",
    "Longout",
    "Mbbi",
    "Mbbo",
    "PutError",
    "Record",
    "Refused",
    "ServerSettings",
    "Severity",
    "Status",
    "Stringin",
    "Stringout",
    "Waveform",
]
