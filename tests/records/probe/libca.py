"""libca through ctypes, since pyepics turns state names into numbers and drops a put-callback's status.

Alarms are written "STAT/SEVR", and every name gets the prefix "P:".
"""

import ctypes as C
import math
import struct
import threading

from epicscorelibs.path import get_lib

TIMEOUT = 20.0
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TYPES = ["STRING", "SHORT", "FLOAT", "ENUM", "CHAR", "LONG", "DOUBLE"]
FMT = ["40s", "h", "f", "H", "B", "i", "d"]
TIME, CTRL, PUT_ACKS, CLASS_NAME = 14, 28, 36, 38
VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8
STAT = (
    "NO_ALARM", "READ", "WRITE", "HIHI", "HIGH", "LOLO", "LOW", "STATE", "COS", "COMM", "TIMEOUT", "HWLIMIT", "CALC",
    "SCAN", "LINK", "SOFT", "BAD_SUB", "UDF", "DISABLE", "SIMM", "READ_ACCESS", "WRITE_ACCESS",
)  # fmt: skip
SEVR = ["NO_ALARM", "MINOR", "MAJOR", "INVALID"]
ECA = {
    1: "ok",
    114: "ECA_BADTYPE",
    142: "ECA_INTERNAL",
    152: "ECA_GETFAIL",
    160: "ECA_PUTFAIL",
    176: "ECA_BADCOUNT",
    192: "ECA_DISCONN",
    368: "ECA_NORDACCESS",
    376: "ECA_NOWTACCESS",
}
LIMITS = ["disp_hi", "disp_lo", "hihi", "high", "low", "lolo", "ctrl_hi", "ctrl_lo"]


class Event(C.Structure):
    _fields_ = [
        ("usr", C.c_void_p),
        ("chid", C.c_void_p),
        ("type", C.c_long),
        ("count", C.c_long),
        ("dbr", C.c_void_p),
        ("status", C.c_int),
    ]


class Failed(Exception):
    pass


ca = C.CDLL(get_lib("ca"))
ca.ca_field_type.restype = C.c_short
ca.ca_element_count.restype = C.c_ulong
SIZE, ELEM, OFFSET = (
    (C.c_ushort * 39).in_dll(ca, n) for n in ("dbr_size", "dbr_value_size", "dbr_value_offset")
)
handlers, channels = [None], {}


@C.CFUNCTYPE(None, Event)
def on_event(e):
    raw = None
    if e.status == 1 and e.dbr:
        raw = C.string_at(e.dbr, OFFSET[e.type] + e.count * ELEM[e.type])
    handlers[e.usr](e.status, e.count, raw)


def handler(fn):
    handlers.append(fn)
    return C.c_void_p(len(handlers) - 1)


def eca(status):
    return ECA.get(status, f"ECA_{status}")


def chan(name, timeout=TIMEOUT):
    if name not in channels:
        chid = C.c_void_p()
        ca.ca_create_channel(b"P:" + name.encode(), None, None, 0, C.byref(chid))
        if ca.ca_pend_io(C.c_double(timeout)) != 1:
            ca.ca_clear_channel(chid)
            chid = None
        channels[name] = chid
    if channels[name] is None:
        raise Failed(f"no channel {name}")
    return channels[name]


def native(name):
    t = ca.ca_field_type(chan(name))
    if t < 0:
        raise Failed(f"disconnected {name}")
    return t


def plain(v):
    if isinstance(v, bytes):
        return v.split(b"\0")[0].decode("latin-1")
    if isinstance(v, float):
        return float(f"{v:.12g}") if math.isfinite(v) else str(v)
    return v


def decode(dbr, count, raw, array):
    base = STRING if dbr == CLASS_NAME else dbr % 7
    values = [plain(v) for v in struct.unpack_from("=" + FMT[base] * count, raw, OFFSET[dbr])]
    out = {"value": values if array or count != 1 else values[0]}
    if TIME <= dbr < CTRL + 7:
        stat, sevr = struct.unpack_from("=hh", raw)
        out["alarm"] = f"{STAT[stat]}/{SEVR[sevr]}"
    if TIME <= dbr < TIME + 7:
        out["stamp"] = struct.unpack_from("=II", raw, 4)
    elif dbr == CTRL + ENUM:
        (n,) = struct.unpack_from("=h", raw, 4)
        out["states"] = [plain(raw[6 + 26 * i : 32 + 26 * i]) for i in range(n)]
    elif CTRL < dbr < CTRL + 7:
        at = 4
        if base in (FLOAT, DOUBLE):
            out["precision"], at = struct.unpack_from("=h", raw, 4)[0], 8
        out["units"] = plain(raw[at : at + 8])
        out.update(zip(LIMITS, map(plain, struct.unpack_from("=8" + FMT[base], raw, at + 8)), strict=True))
    return out


def read(name, dbr, count=0):
    done, got = threading.Event(), []
    status = ca.ca_array_get_callback(
        C.c_long(dbr), C.c_ulong(count), chan(name), on_event, handler(lambda *a: (got.extend(a), done.set()))
    )
    ca.ca_flush_io()
    if status == 1 and not done.wait(TIMEOUT):
        raise Failed(f"get never answered {name}")
    if status != 1 or got[0] != 1:
        raise Failed(eca(got[0] if got else status))
    return decode(dbr, got[1], got[2], ca.ca_element_count(chan(name)) > 1)


def start_put(name, value, dbr=None):
    """Start a put-callback; return a function that waits for its status."""
    if isinstance(value, bytes):
        value, dbr = list(value + b"\0"), CHAR
    values = value if isinstance(value, list) else [value]
    if dbr is None:
        dbr = {str: STRING, int: LONG, float: DOUBLE}[type(values[0])]
    data = struct.pack(
        "=" + FMT[ENUM if dbr == PUT_ACKS else dbr] * len(values),
        *(v.encode() if isinstance(v, str) else v for v in values),
    )
    done, got = threading.Event(), []
    status = ca.ca_array_put_callback(
        C.c_long(dbr),
        C.c_ulong(len(values)),
        chan(name),
        data,
        on_event,
        handler(lambda s, *_: (got.append(s), done.set())),
    )
    ca.ca_flush_io()
    return lambda: eca(status) if status != 1 else eca(got[0]) if done.wait(TIMEOUT) else "no callback"


def put(name, value, dbr=None):
    return start_put(name, value, dbr)()


def subscribe(name, mask, dbr, fn):
    evid, array = C.c_void_p(), ca.ca_element_count(chan(name)) > 1
    ca.ca_create_subscription(
        C.c_long(dbr),
        C.c_ulong(0),
        chan(name),
        C.c_long(mask),
        on_event,
        handler(lambda s, n, raw: fn(decode(dbr, n, raw, array) if raw is not None else {"value": eca(s)})),
        C.byref(evid),
    )
    ca.ca_flush_io()
    return evid


def put_unheeded(name, value):
    ca.ca_array_put(C.c_long(DOUBLE), C.c_ulong(1), chan(name), struct.pack("=d", value))
