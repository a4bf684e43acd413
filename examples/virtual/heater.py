"""A heater's IOC and its simulator, played by the random operator. Run it as: python heater.py"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from iocsuite.testing import Put, Rules, play
from records import Bo, Ioc

ADDRESS = ("127.0.0.1", 5025)  # in virtual time this opens no socket


class Heater:
    """The device. It takes the lines ON and OFF, and answers each with OK."""

    is_on = False

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            if line := await reader.readline():
                self.is_on = line == b"ON\n"
                writer.write(b"OK\n")

    def simulator(self, folder: Path) -> Ioc:
        @contextlib.asynccontextmanager
        async def serving() -> AsyncIterator[None]:
            async with await asyncio.start_server(self.talk, *ADDRESS):
                yield

        ioc = Ioc()
        ioc.service(serving)
        return ioc


def heater_ioc(folder: Path) -> Ioc:
    async def switch(on: int) -> None:
        reader, writer = await asyncio.open_connection(*ADDRESS)
        with contextlib.closing(writer):
            writer.write(b"ON\n" if on else b"OFF\n")
            await reader.readuntil(b"OK\n")

    ioc = Ioc()
    ioc.group("HEATER:").add(Bo, "ON", write=switch, VAL=0)
    return ioc


class HeaterRules(Rules):
    """The heater ends as the last order said, if that order succeeded."""

    orders = ({"HEATER:ON": (0, 1)},)
    victims = ("heater",)
    field_puts = False  # records that behave as base's do let DISA and SIMM swallow an order
    settle_seconds = 1.0

    def __init__(self) -> None:
        self.heater = Heater()
        self.last: Put | None = None

    def iocs(self) -> dict[str, Callable[[Path], Ioc]]:
        return {"hardware": self.heater.simulator, "heater": heater_ioc}

    def sent(self, put: Put) -> None:
        self.last = put

    def settled(self) -> None:
        if self.last is not None and self.last.succeeded:
            assert self.heater.is_on == self.last.value, "the last order did not win"


if __name__ == "__main__":
    print(play(HeaterRules, runs=20))
