"""event, and the old permissive and state records."""

from records.core.alarm import DBE_CHANGE, DBE_VALUE
from records.core.convert import Dbf
from records.core.fields import PP, RO, integer, string
from records.core.record import Record
from records.types.io import Input


class Event(Input, rtyp="event"):
    """Posts the event named in VAL, which processes the records that scan on it."""

    VAL = SVAL = string(40)

    def post_changes(self) -> None:
        self.db.post_event(self.VAL)
        self.post_value(self.commit_alarm() | DBE_VALUE)


class Permissive(Record, rtyp="permissive"):
    """A value and a flag, for a handshake between a server and a client."""

    VAL = WFLG = integer(Dbf.USHORT, PP)
    OVAL = OFLG = integer(Dbf.USHORT, RO)
    LABL = string(20, PP)

    def run(self) -> None:
        self.PACT, self.UDF = 1, 0
        self.take_stamp()
        events = self.commit_alarm() | DBE_CHANGE
        self.post_if_changed("VAL", "OVAL", events)
        self.post_if_changed("WFLG", "OFLG", events)
        self.finish()


class State(Record, rtyp="state"):
    """A string through which a program shows its state to clients."""

    VAL = string(20, PP)
    OVAL = string(20, RO)

    def run(self) -> None:
        self.PACT, self.UDF = 1, 0
        self.take_stamp()
        self.post_if_changed("VAL", "OVAL", self.commit_alarm() | DBE_CHANGE)
        self.finish()
