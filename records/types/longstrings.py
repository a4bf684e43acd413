"""lsi, lso and printf: text of up to SIZV bytes, which clients reach in full as NAME.VAL$."""

from typing import Any, Final

import numpy as np

from records.core import menus
from records.core.alarm import DBE_CHANGE, DBE_LOG, DBE_VALUE, Severity, Status
from records.core.common import Stamp
from records.core.convert import STRING, Dbf, decode, encode, fit
from records.core.fields import INDIRECT, MOD, PP, RO, Field, inlink, integer, menu, series, state, string
from records.core.link import NO_LINK, Link
from records.types.device import DONE, FAILED
from records.types.formatting import format_links
from records.types.io import Input, Io, Output
from records.types.simulation import Unsimulated
from records.types.soft import ASYNC_SOFT, GETENV, SOFT, STDIO

_CHARACTERS: Final = (Dbf.CHAR, Dbf.UCHAR)


class _LongText(Io):
    VAL = string(0, PP | MOD | INDIRECT)
    SIZV = integer(Dbf.USHORT, RO, 41)
    LEN = integer(Dbf.ULONG, RO)

    def prepare(self) -> None:
        super().prepare()
        self.SIZV = self.shape(self.fields["VAL"])[2]
        if self.VAL:
            self.hold(self.VAL)

    def shape(self, field: Field) -> tuple[Dbf, int, int]:
        if field.name in ("VAL", "OVAL"):
            return STRING, 1, max(16, min(self.SIZV, 0x7FFF))
        return super().shape(field)

    def is_empty(self, field: str) -> bool:
        return field in ("VAL", "OVAL") and not getattr(self, "LEN" if field == "VAL" else "OLEN")

    def hold(self, text: str) -> None:
        self.VAL = fit(text, self.shape(self.fields["VAL"])[2])
        self.LEN = len(encode(self.VAL)) + 1

    def load_text(self, link: Link) -> None:
        if (text := link.load_text()) is not None:
            self.hold(text)

    def fetch_text(self, link: Link) -> bool:
        """Read characters as they are, and anything else as a string."""
        if (shape := link.shape()) is None:
            return True
        if shape[0] not in _CHARACTERS:
            text = link.get(STRING)
        elif (characters := link.get_array(shape[0])) is not None:
            text = decode(characters[: self.SIZV][:-1].tobytes()) if len(characters) else self.VAL
        else:
            text = None
        if text is not None:
            self.hold(text)
        return text is not None


class _LongString(_LongText):
    OVAL = string(0, RO | INDIRECT)
    OLEN = integer(Dbf.ULONG, RO)
    MPST = APST = menu(menus.POST)

    def initialize(self) -> None:
        super().initialize()
        if self.LEN:
            self.OVAL, self.OLEN, self.UDF = self.VAL, self.LEN, 0

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "VAL":
            self.hold(self.VAL)
            self.post("LEN", DBE_CHANGE)

    def post_changes(self) -> None:
        events = (
            self.commit_alarm()
            | (DBE_VALUE if self.MPST == menus.POST_ALWAYS else 0)
            | (DBE_LOG if self.APST == menus.POST_ALWAYS else 0)
        )
        if self.VAL != self.OVAL or self.LEN != self.OLEN:
            events |= DBE_CHANGE
            self.OVAL = self.VAL
        self.post_if_changed("LEN", "OLEN", DBE_CHANGE)
        self.post_value(events)


class _TextOutput(_LongText, Output):
    DEVICES = (SOFT, ASYNC_SOFT, STDIO)

    def adopt(self, value: str) -> None:
        self.hold(value)
        self.UDF = 0

    def output_for(self, link: Link) -> Any:
        if (shape := link.shape()) is None:
            return None
        if shape[0] in _CHARACTERS:
            characters = np.frombuffer(
                encode(self.VAL) + b"\0", np.int8 if shape[0] is Dbf.CHAR else np.uint8
            )
            return characters[: self.LEN]
        return self.VAL


class Lsi(_LongString, Input, rtyp="lsi"):
    """Long string input: reads text of up to SIZV bytes."""

    DEVICES = (SOFT, GETENV)

    def assign(self, value: Any) -> int:
        self.hold(value)
        self.UDF = 0
        return DONE

    def load_input(self) -> None:
        self.load_text(self.INP)

    def read_link(self) -> int:
        return DONE if self.fetch_text(self.INP) else FAILED

    def read_simulated(self) -> int:
        if not self.fetch_text(self.SIOL):
            return FAILED
        self.UDF = 0
        return DONE


class Lso(_LongString, _TextOutput, rtyp="lso"):
    """Long string output: writes text of up to SIZV bytes."""

    STAMPS_LAST = True

    IVOV = string(40)

    def load_desired(self) -> None:
        self.load_text(self.DOL)

    def compute(self, closed_loop: bool) -> bool:
        if self.OMSL == menus.CLOSED_LOOP and self.fetch_text(self.DOL):
            self.UDF = 0
        return False

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF:
            self.alarm(Status.UDF, Severity.INVALID)

    def substitute(self) -> None:
        self.hold(self.IVOV)


class Printf(Unsimulated, _TextOutput, rtyp="printf"):
    """Formats the values of its input links with FMT, and writes the text to OUT."""

    VAL = string(0, PP | INDIRECT)
    FMT = string(81, PP)
    IVLS = string(16, default="LNK")
    LINKS = series("INP{}", "0123456789", inlink())
    DOL = state(NO_LINK)
    OMSL = IVOA = state(0)

    def compute(self, closed_loop: bool) -> bool:
        links = (getattr(self, name) for name in self.LINKS)
        self.adopt(format_links(self.FMT, links, self.IVLS, self.SIZV - 1))
        return True

    def post_changes(self) -> None:
        events = self.commit_alarm() | DBE_CHANGE
        self.post_value(events)
        self.post("LEN", events)
