"""C's printf, as the printf record uses it: each conversion reads the next link."""

import math
import re
from collections.abc import Iterator
from typing import Any, Final

from records.core.convert import DOUBLE, FLOAT, STRING, Dbf, decode, encode
from records.core.link import Link

_PIECE = re.compile(rb"([^%]+)|%([-+ #0-9.*hl]*)(.?)", re.DOTALL)
_OPTIONS = re.compile(r"([-+ #0]*)([0-9]*)(?:\.(-?[0-9]*))?(hh|h|ll|l|)")
_SIGNED: Final = {"hh": Dbf.CHAR, "h": Dbf.SHORT, "": Dbf.LONG, "l": Dbf.LONG, "ll": Dbf.INT64}
_UNSIGNED: Final = {"hh": Dbf.UCHAR, "h": Dbf.USHORT, "": Dbf.ULONG, "l": Dbf.ULONG, "ll": Dbf.UINT64}
_WIDEST: Final = 1 << 16  # more than any record can hold


class _NoValue(Exception):
    """A link failed or is missing."""


def format_links(template: str, links: Iterator[Link], invalid: str, room: int) -> str:
    """At most `room` bytes. A bad conversion is copied, and one without a value gives `invalid`."""
    out = b""
    for piece in _PIECE.finditer(encode(template)):
        literal, options, kind = piece.groups()
        if len(out) >= room or not (literal or kind):
            break
        try:
            converted = literal or _convert(options.decode(), kind.decode("latin-1"), links)
        except _NoValue:
            converted = encode(invalid)
        out += piece[0] if converted is None else converted
    return decode(out[:room])


def _read(links: Iterator[Link], dbf: Dbf) -> Any:
    link = next(links, None)
    value = None if link is None else link.load(dbf) if link.constant else link.get(dbf)
    if value is None:
        raise _NoValue
    return value


def _read_long_string(links: Iterator[Link]) -> bytes:
    link = next(links, None)
    if link is not None and (text := link.load_text()) is not None:
        return encode(text)
    if link is None or (characters := link.get_array(Dbf.CHAR)) is None:
        raise _NoValue
    return characters.tobytes().partition(b"\0")[0]


def _convert(options: str, kind: str, links: Iterator[Link]) -> bytes | None:
    found = _OPTIONS.fullmatch(re.sub(r"\*", lambda _: str(_read(links, Dbf.SHORT)), options))
    if found is None or kind not in "diouxXeEfFgGcs%":
        return None
    flags, width, digits, size = found[1], min(int(found[2] or 0), _WIDEST), found[3], found[4]
    precision = None if digits is None else max(0, min(int((digits.strip("-") and digits) or 0), _WIDEST))
    if kind == "%":
        return b"%"
    if kind == "c":
        body = bytes([_read(links, Dbf.CHAR) & 0xFF])
    elif kind == "s" and size == "l":
        body = _read_long_string(links)[: precision or None]
    elif kind == "s":
        body = encode(_read(links, STRING))[:precision]
    elif kind in "diouxX":
        value = _read(links, (_SIGNED if kind in "di" else _UNSIGNED)[size])
        body = _integer(value, kind, flags, width, precision).encode()
    else:
        body = _real(_read(links, FLOAT if size == "h" else DOUBLE), kind, flags, width, precision).encode()
    return body.ljust(width) if "-" in flags else body.rjust(width)


def _integer(value: int, kind: str, flags: str, width: int, precision: int | None) -> str:
    digits = "" if precision == 0 == value else format(abs(value), kind if kind in "oxX" else "d")
    digits = digits.zfill(precision or 0)
    prefix = ""
    if kind in "di":
        prefix = "-" if value < 0 else "+" if "+" in flags else " " if " " in flags else ""
    elif "#" in flags and kind == "o" and not digits.startswith("0"):
        prefix = "0"
    elif "#" in flags and kind in "xX" and value:
        prefix = "0" + kind
    if "0" in flags and "-" not in flags and precision is None:
        digits = digits.zfill(width - len(prefix))
    return prefix + digits


def _real(value: float, kind: str, flags: str, width: int, precision: int | None) -> str:
    if value != value and math.copysign(1, value) < 0:
        return "-nan" if kind.islower() else "-NAN"
    if not math.isfinite(value):
        flags = flags.replace("0", "")
    return f"%{flags}{width or ''}.{6 if precision is None else precision}{kind}" % value
