"""The motor record's fields, and how their changes reach clients."""

import math
from enum import IntEnum, IntFlag
from typing import Any, Final

from drivers.mcu.conversion import tidy
from records.core import menus
from records.core.alarm import DBE_ALARM, DBE_CHANGE, DBE_LOG, DBE_PROPERTY, DBE_VALUE
from records.core.convert import Dbf
from records.core.fields import ASL0, MOD, PP, PROP, RO, Field, double, integer, menu, state, string
from records.core.meta import Meta, Range, type_range
from records.core.record import Record
from records.types.limits import distance


class Spmg(IntEnum):
    """The choices of SPMG: stop, pause, move once, or go."""

    STOP = 0
    PAUSE = 1
    MOVE = 2
    GO = 3


class Msta(IntFlag):
    """The bits of MSTA, the motor's status word."""

    DIRECTION = 1 << 0
    DONE = 1 << 1
    PLUS_LS = 1 << 2
    HOME_LS = 1 << 3
    SLIP_STALL = 1 << 6
    HOME = 1 << 7
    ENCODER = 1 << 8
    PROBLEM = 1 << 9
    MOVING = 1 << 10
    COMM_ERROR = 1 << 12
    MINUS_LS = 1 << 13
    HOMED = 1 << 14


class Mip(IntFlag):
    """The bits of MIP, the motion that is in progress."""

    JOGF = 1 << 0
    JOGR = 1 << 1
    JOG_BL1 = 1 << 2
    HOMF = 1 << 3
    HOMR = 1 << 4
    MOVE = 1 << 5
    RETRY = 1 << 6
    LOAD_P = 1 << 7
    MOVE_BL = 1 << 8
    STOP = 1 << 9
    DELAY_REQ = 1 << 10
    JOG_STOP = 1 << 13
    JOG_BL2 = 1 << 14
    EXTERNAL = 1 << 15


class Stup(IntEnum):
    """The choices of STUP, the request for a fresh status."""

    OFF = 0
    ON = 1
    BUSY = 2


# Each speed in turns a second, and the same in the axis's units.
TURN_SPEEDS: Final = {"S": "VELO", "SBAS": "VBAS", "SMAX": "VMAX", "SBAK": "BVEL"}
_SPMG: Final = ("Stop", "Pause", "Move", "Go")
_ORDER: Final = PP | MOD | ASL0
# The order of posting. ophyd rereads VAL's limits on hearing of HLM or LLM, and an event of VAL just behind
# those brings the old ones back. On hearing of DMOV, clients judge the move by all the rest.
_TURN: Final = {"VAL": -1, "DMOV": 1}
_UNITS: Final = {
    **dict.fromkeys(("VELO", "VBAS", "VMAX", "BVEL", "JVEL", "HVEL"), "{}/s"),
    **dict.fromkeys(TURN_SPEEDS, "rev/s"),
    "JAR": "{}/s/s",
    "UREV": "{}/rev",
    **dict.fromkeys(("FRAC", "VERS", "RRES", "PCOF", "ICOF", "DCOF"), ""),
    **dict.fromkeys(("ACCL", "BACC", "DLY"), "s"),
}


class MotorFields(Record):
    """The first layer of the motor record: its fields and their monitors."""

    VAL = DVAL = RLV = double(_ORDER)
    RVAL = integer(Dbf.LONG, _ORDER)
    STOP = HOMF = HOMR = JOGF = JOGR = TWF = TWR = SYNC = integer(Dbf.SHORT, _ORDER)
    SPMG = menu(_SPMG, _ORDER, Spmg.GO.value)
    TWV = double(MOD | ASL0, 1)

    OFF = double(PP | MOD | ASL0)
    DIR = menu(("Pos", "Neg"), PP | MOD)
    SET = menu(("Use", "Set"), MOD | ASL0)
    FOFF = menu(("Variable", "Frozen"), MOD | ASL0)
    SSET = SUSE = FOF = VOF = integer(Dbf.SHORT, _ORDER)

    # Kept by the MCU.
    HLM = LLM = DHLM = DLLM = VELO = VBAS = ACCL = double(PP | MOD)
    MRES = ERES = UREV = double(RO)
    SREV = integer(Dbf.LONG, RO, 200)

    VMAX = BVEL = JVEL = S = SBAS = SMAX = SBAK = double(PP | MOD)
    BDST = BACC = JAR = HVEL = RDBD = SPDB = DLY = double(MOD)
    FRAC = double(MOD, 1)
    NTM = menu(("NO", "YES"), MOD, 1)
    NTMF = integer(Dbf.SHORT, MOD, 2)
    STUP = menu(("OFF", "ON", "BUSY"), _ORDER)
    RTRY = integer(Dbf.SHORT, MOD, 10)
    UEIP = menu(("No", "Yes"), PP | MOD)
    HLSV = menu(menus.SEVERITY, PP | MOD)
    HIHI = HIGH = LOW = LOLO = double(PP | MOD | PROP)
    HHSV = HSV = LSV = LLSV = menu(menus.SEVERITY, PP | MOD | PROP)

    RBV = DRBV = DIFF = double(RO)
    RRBV = RMP = REP = RDIF = RVEL = integer(Dbf.LONG, RO)
    DMOV = integer(Dbf.SHORT, RO, 1)
    MOVN = TDIR = HLS = LLS = RHLS = RLLS = ATHM = LVIO = MISS = RCNT = integer(Dbf.SHORT, RO)
    MSTA = integer(Dbf.ULONG, RO)
    MIP = integer(Dbf.USHORT, RO)

    # The setpoints that were last accepted.
    LVAL = LDVL = LRLV = double(RO)
    LRVL = integer(Dbf.LONG, RO)
    LSPG = menu(_SPMG, RO, Spmg.GO.value)

    # An MCU has no servo loop and cannot switch a driver off, and a subsystem's records take no links.
    PCOF = ICOF = DCOF = RRES = double(RO)
    CNEN = menu(("Disable", "Enable"), RO, 1)
    URIP = menu(("No", "Yes"), RO)
    OMSL = menu(("supervisory", "closed_loop"), RO)
    RDBL = PREM = POST = string(40, RO)
    CARD = integer(Dbf.SHORT, RO)
    VERS = double(RO, 7.4)  # of the motor module that this record is compared with

    # The MCU's other fixed sequences, the one that is running, and how the last one ended.
    EXTR = INSR = NOMN = integer(Dbf.SHORT, _ORDER)
    SEQ = menu(("Idle", "Initialize", "Extract", "Insert", "Nominal", "Move to", "Jog"), RO)
    RSLT = menu(("None", "Done", "Stopped", "End limit", "Failed"), RO)

    OUT = string(40, RO)
    EGU = string(16, PROP)
    PREC = integer(Dbf.SHORT, PROP)
    MDEL = ADEL = double()
    HOPR = LOPR = double(PROP)
    MLST = ALST = double(RO)

    _unposted: frozenset[str] = state(frozenset())
    _posted_limits: tuple[float, ...] = state(())

    @property
    def sign(self) -> int:
        return -1 if self.DIR else 1

    def to_user(self, dial: float) -> float:
        return tidy(dial * self.sign + self.OFF)

    def to_dial(self, user: float) -> float:
        return tidy((user - self.OFF) * self.sign)

    def describe(self, field: Field) -> Meta:
        limits = self._range(field)
        if field.dbf is not Dbf.DOUBLE:
            return Meta("", 0, limits, limits)
        precision = 9 if field.name in ("MRES", "ERES") else self.PREC
        meta = Meta(_UNITS.get(field.name, "{}").format(self.EGU), precision, limits, limits)
        if field.name in ("VAL", "RBV"):
            pairs = (
                (self.LOLO, self.LLSV),
                (self.LOW, self.LSV),
                (self.HIGH, self.HSV),
                (self.HIHI, self.HHSV),
            )
            lolo, low, high, hihi = (limit if severity else math.nan for limit, severity in pairs)
            meta.alarm = lolo, low, high, hihi
            if self.LOPR < self.HOPR:
                meta.display = self.LOPR, self.HOPR
        return meta

    def _range(self, field: Field) -> Range:
        if field.name in ("VAL", "RBV"):
            # Equal limits mean none to clients, and the offset must not hide that they are 0.
            return (self.LLM, self.HLM) if self.DLLM or self.DHLM else (0, 0)
        if field.name in ("DVAL", "DRBV"):
            return self.DLLM, self.DHLM
        return (0, self.VMAX) if field.name == "VELO" else type_range(field.dbf)

    def show(self, **values: Any) -> None:
        """Give fields new values, of which `post_shown` will tell."""
        changed = [name for name, value in values.items() if getattr(self, name) != value]
        for name in changed:
            setattr(self, name, values[name])
        self._unposted = self._unposted.union(changed)

    def post_shown(self) -> None:
        """Commit the alarm, and post."""
        alarm = self.commit_alarm()
        changed, self._unposted = self._unposted, frozenset()
        events = dict.fromkeys(("VAL", *(self._field_monitors or ())) if alarm else (), DBE_ALARM)
        events |= dict.fromkeys(changed, DBE_CHANGE | alarm)
        if "RBV" in changed:
            events["RBV"] = self._past_deadbands() | alarm
        if (limits := (self.LLM, self.HLM, self.DLLM, self.DHLM)) != self._posted_limits:
            self._posted_limits = limits
            self.post_all(DBE_PROPERTY)
        for name in sorted(events, key=lambda each: (_TURN.get(each, 0), each)):
            self.post(name, events[name])

    def _past_deadbands(self) -> int:
        events = 0
        if distance(self.RBV, self.MLST) > self.MDEL:
            self.MLST, events = self.RBV, DBE_VALUE
        if distance(self.RBV, self.ALST) > self.ADEL:
            self.ALST, events = self.RBV, events | DBE_LOG
        return events
