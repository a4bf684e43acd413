"""The lock-outs and drive limits that clients have set, kept over a restart."""

import math
from collections.abc import Mapping
from typing import Any, Final

from iocs.state_file import StateFile
from records import Record

FIELDS: Final = ("DISP", "DRVL", "DRVH")


def _parse(content: dict[str, Any]) -> dict[str, float]:
    saved = {name: float(value) for name, value in content.get("fields", {}).items()}
    for name, value in saved.items():
        field = name.rpartition(".")[2]
        if field not in FIELDS or not math.isfinite(value) or (field == "DISP" and value not in range(256)):
            raise ValueError(f"{name} cannot be {value}")
    return saved


class LockOuts:
    """Holds each DISP, DRVL and DRVH that differs from what its IOC declared."""

    def __init__(self, file: StateFile) -> None:
        self._file = file
        self._saved: dict[str, float] = {}
        self._declared: dict[str, float] = {}

    def restore(self, records: Mapping[str, Record], rewired: tuple[str, ...]) -> list[str]:
        """Returns the fields that are left out. A lock-out holds even for other hardware, and a limit does not."""
        left_out = []
        for name, value in self._file.load(_parse).items():
            record_name, _, field = name.rpartition(".")
            record = records.get(record_name)
            if record is None or field not in record.fields or (field != "DISP" and name.startswith(rewired)):
                left_out.append(name)
                continue
            self._saved[name] = value
            self._declared[name] = declared = getattr(record, field)
            setattr(record, field, type(declared)(value))
        if left_out:
            self._file.save({"fields": self._saved})
        return left_out

    def changed(self, record: Record, field: str, before: float) -> None:
        name, value = f"{record.NAME}.{field}", getattr(record, field)
        if value == self._declared.setdefault(name, before):
            self._saved.pop(name, None)
        else:
            self._saved[name] = value
        self._file.save({"fields": self._saved})
