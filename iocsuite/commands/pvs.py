"""pvs."""

from fnmatch import fnmatchcase
from typing import Annotated

import typer

from iocsuite.commands.options import DEFAULT_DATA, Data, FacilityFile, open_site
from iocsuite.errors import UserError


def pvs(
    pattern: Annotated[str, typer.Argument(metavar="[GLOB]", help="Such as 'TEL2:*:PRES'.")] = "*",
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """List the facility's PVs with their type, units and description. It need not be running."""
    from iocsuite.process import build_ioc
    from iocsuite.subsystem import SIMULATOR

    site = open_site(file, data)
    iocs = [ioc for name in (*site.names, SIMULATOR) if (ioc := build_ioc(name, site)) is not None]
    rows = [
        (name, record.RTYP, getattr(record, "EGU", ""), record.DESC)
        for ioc in iocs
        for name, record in (ioc.records | ioc.aliases).items()
        if fnmatchcase(name, pattern)
    ]
    if not rows:
        raise UserError(f"no PV matches {pattern!r}; * stands for any text, as in '*{pattern.strip('*')}*'")
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for *cells, description in rows:
        padded = (cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
        print("  ".join((*padded, description)).rstrip())
