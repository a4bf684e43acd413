"""Alarm severities, alarm conditions and event masks, numbered as in EPICS base."""

from enum import IntEnum
from typing import Final


class Severity(IntEnum):
    """How serious an alarm is: the choices of SEVR."""

    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


class Status(IntEnum):
    """What caused an alarm: the choices of STAT."""

    NO_ALARM = 0
    READ = 1
    WRITE = 2
    HIHI = 3
    HIGH = 4
    LOLO = 5
    LOW = 6
    STATE = 7
    COS = 8
    COMM = 9
    TIMEOUT = 10
    HWLIMIT = 11
    CALC = 12
    SCAN = 13
    LINK = 14
    SOFT = 15
    BAD_SUB = 16
    UDF = 17
    DISABLE = 18
    SIMM = 19
    READ_ACCESS = 20
    WRITE_ACCESS = 21


# Plain integers: these are tested for every event, and enum flags cost ten times as much.
DBE_VALUE: Final = 1
DBE_LOG: Final = 2
DBE_ALARM: Final = 4
DBE_PROPERTY: Final = 8
DBE_CHANGE: Final = DBE_VALUE | DBE_LOG
