"""pvs."""

from fnmatch import fnmatchcase
from typing import Annotated

import typer

from iocsuite.commands.options import Data, FacilityFile, open_site
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import print_table


def pvs(
    pattern: Annotated[str, typer.Argument(metavar="GLOB", help="Such as 'TEL2:*:PRES'.")] = "*",
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """List the facility's PVs with their type, units and description. It need not be running."""
    from iocsuite.facility.catalog import every_pv

    rows = [
        (name, record.RTYP, getattr(record, "EGU", ""), record.DESC)
        for _, name, record in every_pv(open_site(file, data))
        if fnmatchcase(name, pattern)
    ]
    if not rows:
        raise UserError(f"no PV matches {pattern!r}; * stands for any text, as in '*{pattern.strip('*')}*'")
    print_table(rows)
