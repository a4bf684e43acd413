"""The appliance's CSV has one PV, no titles and times in two columns. This makes it a table for people."""

from datetime import UTC, datetime
from typing import Final

TITLES: Final = b"pv,time,value,severity,status\n"


class Rows:
    """Converts one PV's reply, in pieces that may end anywhere."""

    def __init__(self, pv: str) -> None:
        name = "'" + pv if pv.startswith(("=", "@", "+", "-")) else pv  # or a spreadsheet sees a formula
        self._name = _quoted(name.encode()) if any(char in name for char in '",\r\n') else name.encode()
        self._rest = b""

    def feed(self, piece: bytes) -> bytes:
        *lines, rest = (self._rest + piece).split(b"\n")
        rows, row = [], b""
        for line in lines:
            row += line
            if row.count(b'"') % 2:  # the line ends within quoted text
                row += b"\n"
            elif row:
                rows.append(self._convert(row))
                row = b""
        self._rest = row + rest
        return b"".join(rows)

    def _convert(self, row: bytes) -> bytes:
        seconds, _, others = row.partition(b",")
        value, severity, status, nanos = others.rsplit(b",", 3)
        if value.startswith(b"[") and (b"," in value or b'"' in value):  # an array
            value = _quoted(value)
        time = f"{datetime.fromtimestamp(int(seconds), UTC):%Y-%m-%dT%H:%M:%S}.{int(nanos):09}Z"
        return b",".join((self._name, time.encode(), value, severity, status)) + b"\n"


def _quoted(text: bytes) -> bytes:
    return b'"' + text.replace(b'"', b'""') + b'"'
