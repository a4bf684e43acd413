"""Declaring records in Python, a line for each signal."""

from collections.abc import Mapping, Sequence
from typing import Any, Final, TypeVar

from records.core import menus
from records.core.errors import DatabaseError
from records.core.record import Record
from records.database import Database
from records.types.binary import Discrete
from records.types.device import Read, Write
from records.types.io import Input, Output

R = TypeVar("R", bound=Record)

ARCHIVE_INFO: Final = "archive"
AUTOSAVE_INFO: Final = "autosaveFields"


class Group:
    """Records whose names start with one prefix."""

    def __init__(self, db: Database, prefix: str) -> None:
        self.db = db
        self.prefix = prefix

    def group(self, prefix: str) -> "Group":
        return Group(self.db, self.prefix + prefix)

    def add(
        self,
        kind: type[R],
        name: str,
        description: str = "",
        *,
        read: Read | None = None,
        write: Write | None = None,
        states: Sequence[str] = (),
        archive: bool = False,
        autosave: bool | str = False,
        info: Mapping[str, str] | None = None,
        **fields: Any,
    ) -> R:
        """Declare a record. Further keywords are its fields, as in a .db file: `EGU="V", HSV="MINOR"`.

        `read` and `write` are plain or async functions. An input with neither `read` nor INP is fed by
        its `set` method: it scans on I/O Intr and clients cannot write it. `autosave` is True for VAL,
        or names fields. `archive` marks the record for the facility's archiver.
        """
        record = self.db.create(kind, self.prefix + name)
        if states:
            if not isinstance(record, Discrete):
                raise DatabaseError(f"{record.NAME}: {kind.RTYP} records have no states")
            record.name_states(states)
        if isinstance(record, Input) and read is None and not {record.DEVICE_LINK, "DTYP"} & fields.keys():
            record.SCAN = menus.IO_INTR
            record.read_only = True
        # VAL last: its type may depend on the other fields.
        record.configure(DESC=description, **dict(sorted(fields.items(), key=lambda item: item[0] == "VAL")))
        if isinstance(record, Output) and "VAL" in fields and not record.PINI:
            record.set(record.VAL)  # a declared value is good, and gets a timestamp, without being written
        elif isinstance(record, Input) and "VAL" in fields and record.read_only:
            record.set(record.VAL)
        _attach(record, read, write)
        tags = dict(info or {})
        if archive:
            tags[ARCHIVE_INFO] = "monitor"
        if autosave:
            tags[AUTOSAVE_INFO] = "VAL" if autosave is True else autosave
        if tags:
            record.info = tags
        return record


def _attach(record: Record, read: Read | None, write: Write | None) -> None:
    if read is not None:
        if not isinstance(record, Input):
            raise DatabaseError(f"{record.NAME}: read= needs an input record, not {record.RTYP}")
        record.attach(read)
    if write is not None:
        if not isinstance(record, Output):
            raise DatabaseError(f"{record.NAME}: write= needs an output record, not {record.RTYP}")
        record.attach(write)
