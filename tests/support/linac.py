"""A Channel Access client for a running facility, and waiting on its PVs."""

import asyncio
from functools import partialmethod

from iocs.state_file import StateFile
from records.ca import Client, ClientSettings


class LongTimeoutClient(Client):
    get = partialmethod(Client.get, timeout=60)
    put = partialmethod(Client.put, timeout=60)


def client_of(facility):
    return LongTimeoutClient(ClientSettings.from_environment(facility.env))


async def reads(client, name, condition, *, as_text=False, timeout=40):
    """The first reading that meets `condition`, which may also be a value that must come without INVALID."""
    good = (
        condition
        if callable(condition)
        else lambda reading: reading.severity < 3 and reading.value == condition
    )
    seen, found = [], asyncio.get_running_loop().create_future()

    def look(reading):
        seen[:] = [reading]
        if not found.done() and good(reading):
            found.set_result(reading)

    with client.pv(name) as pv:
        pv.subscribe(look, as_text=as_text)
        await asyncio.wait([found], timeout=timeout)
    assert found.done(), f"{name} is still {seen} after {timeout} s"
    return found.result()


def invalid(reading):
    return reading.severity == 3


class MemoryFile(StateFile):
    def __init__(self):
        super().__init__(None, None)

    @property
    def content(self):
        return self.load(dict)
