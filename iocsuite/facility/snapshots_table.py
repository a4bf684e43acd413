"""The [snapshots] table of the facility file."""

import re
from typing import Annotated, Final

from pydantic import AfterValidator, Field

from iocs.config import Table

_COMMAND: Final = re.compile(r"^SIM:|RESET(\.VAL)?$|\.PROC$")


def _no_command(pv: str) -> str:
    if _COMMAND.search(pv):
        raise ValueError("expected a setting, not a reset, a PROC field or a SIM: PV")
    return pv


_PvName = Annotated[str, Field(pattern=r"^\S{1,100}$")]
_Tolerance = Annotated[float, Field(ge=0)]


class Extra(Table):
    """A further PV for snapshots, with the readback and tolerance that check its restore."""

    pv: Annotated[_PvName, AfterValidator(_no_command)]
    readback: _PvName | None = None
    tolerance: _Tolerance = 0.0


class SnapshotsConfig(Table):
    """The [snapshots] table."""

    folder: str | None = Field(None, pattern=r"^[^\x00]+$")
    exclude: tuple[str, ...] = ()
    tolerances: dict[str, _Tolerance] = {}
    extra: tuple[Extra, ...] = ()
