"""An MCU's TCP server, and the ways in which it fails."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Final

from drivers.link import Address
from drivers.mcu import protocol
from drivers.mcu.simulator.unit import Unit

STATUS_SECONDS: Final = 0.09


class UnitServer:
    def __init__(self, unit: Unit, status_seconds: float = STATUS_SECONDS) -> None:
        self.powered = True
        self._unit = unit
        self._status_seconds = status_seconds
        self._hanging = False
        self._open: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}
        self._hung: set[asyncio.StreamWriter] = set()

    def hang(self, hanging: bool) -> None:
        """Connections that meet a hang stay open, and never answer again even when it is over."""
        self._hanging = hanging
        if hanging:
            self._hung.update(self._open)

    def set_power(self, on: bool) -> None:
        self.powered = on
        if not on:
            self._unit.power_down()
            self._drop_connections()

    def _drop_connections(self) -> None:
        for writer, task in self._open.items():
            writer.transport.abort()
            task.cancel()

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        server = await asyncio.start_server(self._accept, *address, limit=protocol.MAX_REQUEST)
        try:
            yield server.sockets[0].getsockname()
        finally:
            server.close()
            self._drop_connections()
            await asyncio.gather(*self._open.values(), return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if not self.powered:
            writer.transport.abort()
            return
        if self._hanging:
            self._hung.add(writer)
        task = self._open[writer] = asyncio.create_task(self._converse(reader, writer))
        task.add_done_callback(lambda _: self._forget(writer))

    def _forget(self, writer: asyncio.StreamWriter) -> None:
        del self._open[writer]
        self._hung.discard(writer)
        writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while True:
                command, arguments = protocol.decode_request(await reader.readuntil(b"\n"))
                if command == "position?":
                    await asyncio.sleep(self._status_seconds)
                if command and writer not in self._hung:
                    writer.write(self._unit.answer(command, arguments))
                    await writer.drain()
        except asyncio.LimitOverrunError:
            too_long = protocol.Rejected(
                protocol.Fault.COMMAND, f"a line is over {protocol.MAX_REQUEST} bytes"
            )
            writer.write(protocol.encode_rejection("?", too_long))
        except (OSError, EOFError):
            pass  # the client has gone
