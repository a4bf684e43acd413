"""svoc."""

import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Final

import typer

from iocsuite.commands.options import Data, FacilityFile
from iocsuite.facility import DEFAULT_DATA
from iocsuite.userio.errors import UserError

if TYPE_CHECKING:
    from iocsuite.facility.site import Site

_MOST_INPUT: Final = 16 << 20


def svoc(
    messages: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MESSAGE", help="As in put/li_mag_st01x/1.2A. - reads one from each line of input."
        ),
    ] = None,
    objects: Annotated[
        bool, typer.Option("--objects", help="List the objects and their complements.")
    ] = False,
    data: Data = DEFAULT_DATA,
    file: FacilityFile = None,
) -> None:
    """Send MADOCA S/V/O/C messages in turn, and print the replies. The first failure ends it."""
    import asyncio

    from iocsuite.reach import known_site, running_site

    if objects:
        _list_objects(known_site(data, file))
    elif not messages:
        raise UserError("expected a message, as in put/li_mag_st01x/1.2A; --objects lists what there is")
    else:
        asyncio.run(_send(running_site(data, file), _piped() if messages == ["-"] else messages))


def _piped() -> list[str]:
    from records.files.decoding import TextError, decode_file

    try:
        text = decode_file(sys.stdin.buffer.read(_MOST_INPUT + 1), "the input", _MOST_INPUT, latin=True)
    except TextError as error:
        raise UserError(str(error)) from None
    lines = map(str.strip, text.splitlines())
    return [line for line in lines if line and not line.startswith("#")]


async def _send(site: "Site", messages: Iterable[str]) -> None:
    from iocsuite.madoca import message_server
    from opi.madoca import MessageError

    async with message_server(site) as server:
        for message in messages:
            try:
                reply = await server.send(message)
            except MessageError as error:
                raise UserError(str(error)) from None
            print(reply, flush=True)
            if not reply.ok:
                raise UserError(reply.reason)


def _list_objects(site: "Site") -> None:
    from iocsuite.madoca import table_of

    for equipment in table_of(site):
        print(equipment.name)
        for verb, complements in (("put", equipment.put), ("get", equipment.get)):
            for complement, pv in complements.items():
                print(f"  {verb}  {complement:<14}{pv}")
