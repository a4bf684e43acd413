"""S/V/O/C messages to a facility.

>>> str(svoc("put/li_mag_st01x/1.2A"))
'li_mag_st01x/put/4711_iocsuite_oper_console1/ok'
"""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path

from iocsuite.facility import DEFAULT_DATA
from iocsuite.facility.madoca_objects import MadocaConfig, standard_objects
from iocsuite.facility.site import Site
from iocsuite.reach import client_for, running_site
from opi.madoca import AccessList, Equipment, MessageServer, Reply

__all__ = ["message_server", "svoc"]


def table_of(site: Site) -> list[Equipment]:
    return [*site.facility.table("madoca", MadocaConfig).objects, *standard_objects(site.facility.names)]


@contextlib.asynccontextmanager
async def message_server(site: Site) -> AsyncIterator[MessageServer]:
    """For many messages: it keeps its connections."""
    access = AccessList(site.facility.table("madoca", MadocaConfig).acl)
    async with client_for(site) as client:
        yield MessageServer(client, table_of(site), access)


def svoc(message: str, data: str | os.PathLike[str] = DEFAULT_DATA) -> Reply:
    """Send one message to the facility that runs in the folder `data`. Raises MessageError and UserError."""

    async def send() -> Reply:
        async with message_server(running_site(Path(data))) as server:
            return await server.send(message)

    return asyncio.run(send())
