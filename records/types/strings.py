"""stringin and stringout."""

from records.core import menus
from records.core.alarm import DBE_CHANGE, DBE_LOG, DBE_VALUE, Status
from records.core.common import Stamp
from records.core.fields import PP, RO, menu, string
from records.types.io import Input, Io, Output
from records.types.soft import ASYNC_SOFT, GENERAL_TIME, GETENV, SOFT, STDIO, TIMESTAMP


class _Text(Io):
    VAL = string(40, PP)
    OVAL = string(40, RO)
    MPST = APST = menu(menus.POST)

    def initialize(self) -> None:
        super().initialize()
        self.OVAL = self.VAL

    def post_changes(self) -> None:
        events = self.commit_alarm() | (DBE_VALUE if self.MPST else 0) | (DBE_LOG if self.APST else 0)
        if self.VAL != self.OVAL:
            events |= DBE_CHANGE
            self.OVAL = self.VAL
        if events:
            self.post_value(events)


class Stringin(_Text, Input, rtyp="stringin"):
    """Reads a string that fits a DBF_STRING."""

    DEVICES = (SOFT, ASYNC_SOFT, TIMESTAMP, GENERAL_TIME, GETENV)

    SVAL = string(40, PP)


class Stringout(_Text, Output, rtyp="stringout"):
    """Writes a string that fits a DBF_STRING."""

    DEVICES = (SOFT, ASYNC_SOFT, STDIO)

    IVOV = string(40)

    def check_alarms(self, previous: Stamp) -> None:
        if self.UDF == 1:
            self.alarm(Status.UDF, self.UDFS)
