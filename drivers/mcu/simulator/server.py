"""An MCU's TCP server, and the ways in which it fails."""

import asyncio
from typing import Final

from drivers.mcu import protocol
from drivers.mcu.simulator.unit import Unit
from drivers.serving import StreamServer

STATUS_SECONDS: Final = 0.09


class UnitServer(StreamServer):
    """Serves a simulated MCU over TCP. It can hang, or lose power."""

    def __init__(self, unit: Unit, status_seconds: float = STATUS_SECONDS) -> None:
        super().__init__(self._serve, limit=protocol.MAX_REQUEST)
        self.powered = True
        self._unit = unit
        self._status_seconds = status_seconds
        self._hanging = False
        self._hung: set[asyncio.StreamWriter] = set()

    def hang(self, hanging: bool) -> None:
        """Connections that meet a hang stay open, and never answer again even when it is over."""
        self._hanging = hanging
        if hanging:
            self._hung.update(self.connections)

    def set_power(self, on: bool) -> None:
        self.powered = on
        if not on:
            self._unit.power_down()
            self.hang_up()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._hanging:
            self._hung.add(writer)
        try:
            while self.powered:
                command, arguments = protocol.decode_request(await reader.readuntil(b"\n"))
                if command == "position?":
                    await asyncio.sleep(self._status_seconds)
                if command and writer not in self._hung and self.powered:
                    reply = self._unit.answer(command, arguments)
                    if self._unit.faults.loses_replies and not command.endswith("?"):
                        continue
                    writer.write(reply)
                    await writer.drain()
        except asyncio.LimitOverrunError:
            too_long = protocol.Rejected(
                protocol.Fault.COMMAND, f"a line is over {protocol.MAX_REQUEST} bytes"
            )
            writer.write(protocol.encode_rejection("?", too_long))
        finally:
            self._hung.discard(writer)
