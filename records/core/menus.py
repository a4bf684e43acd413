"""The menus that several record types share."""

from typing import Final

from records.core.alarm import Severity, Status

Menu = tuple[str, ...]

SEVERITY: Final[Menu] = tuple(Severity.__members__)
STATUS: Final[Menu] = tuple(Status.__members__)
YES_NO: Final[Menu] = ("NO", "YES")
PRIORITY: Final[Menu] = ("LOW", "MEDIUM", "HIGH")
PINI: Final[Menu] = ("NO", "YES", "RUN", "RUNNING", "PAUSE", "PAUSED")
OMSL: Final[Menu] = ("supervisory", "closed_loop")
IVOA: Final[Menu] = ("Continue normally", "Don't drive outputs", "Set output to IVOV")
POST: Final[Menu] = ("On Change", "Always")
SIMM: Final[Menu] = ("NO", "YES", "RAW")
OOPT: Final[Menu] = (
    "Every Time", "On Change", "When Zero", "When Non-zero", "Transition To Zero", "Transition To Non-zero",
)  # fmt: skip
FTYPE: Final[Menu] = (
    "STRING", "CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64", "UINT64",
    "FLOAT", "DOUBLE", "ENUM",
)  # fmt: skip
CONVERT: Final[Menu] = (
    "NO CONVERSION", "SLOPE", "LINEAR", "typeKdegF", "typeKdegC", "typeJdegF", "typeJdegC",
    "typeEdegF(ixe only)", "typeEdegC(ixe only)", "typeTdegF", "typeTdegC", "typeRdegF", "typeRdegC",
    "typeSdegF", "typeSdegC",
)  # fmt: skip
SCAN: Final[Menu] = (
    "Passive", "Event", "I/O Intr", "10 second", "5 second", "2 second", "1 second",
    ".5 second", ".2 second", ".1 second",
)  # fmt: skip

# Choices by name. They are plain integers, because records test them in every cycle.
PASSIVE, EVENT, IO_INTR = range(3)  # SCAN
NO, YES, RAW = range(3)  # YES_NO and SIMM
SUPERVISORY, CLOSED_LOOP = range(2)  # OMSL
CONTINUE_NORMALLY, DONT_DRIVE_OUTPUTS, SET_OUTPUT_TO_IVOV = range(3)  # IVOA
POST_ON_CHANGE, POST_ALWAYS = range(2)  # POST
NO_CONVERSION, SLOPE, LINEAR = range(3)  # CONVERT
