"""Reading and writing any station's memory, by starting address."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import Final

import numpy as np

from drivers.link import LinkError
from drivers.udc.client import TreeClient
from drivers.udc.protocol import CRG_SIZE, Rejected, write_order
from iocs.declare import add_button, add_text
from iocs.udc.station import StationRecords
from records import Group, Longout, Refused, Stringout, Waveform

_MOST: Final = 256
_ROW: Final = 16


def hex_dump(address: int, data: bytes) -> str:
    rows = ((address + start, data[start : start + _ROW]) for start in range(0, len(data), _ROW))
    return "\n".join(
        f"{start:04X}  {row.hex(' ').upper():<{3 * _ROW}} {''.join(chr(b) if 32 <= b < 127 else '.' for b in row)}"
        for start, row in rows
    )


class MemoryRecords:
    """The records through which an expert reads and writes a station's memory."""

    def __init__(self, pvs: Group, stations: Mapping[str, StationRecords], client: TreeClient) -> None:
        self._stations = stations
        self._client = client
        self._name = pvs.add(Stringout, "STATION", "Whose memory", VAL=next(iter(stations)))
        self._address = pvs.add(Longout, "ADDR", "Starting address", VAL=0, DRVH=0xFFFF)
        self._count = pvs.add(Longout, "COUNT", "Bytes to read", VAL=CRG_SIZE, DRVL=1, DRVH=_MOST)
        self._bytes = pvs.add(Stringout, "BYTES", "Bytes to write, in hex", VAL="")
        self._data = pvs.add(Waveform, "DATA", "The bytes last read", FTVL="UCHAR", NELM=_MOST, VAL=[])
        self._text = add_text(pvs, "TEXT", "Those bytes as a dump, or the error", 1500)
        add_button(pvs, "READ", "Read at ADDR", partial(self._act, self._read), "Read")
        add_button(pvs, "WRITE", "Write at ADDR", partial(self._act, self._write), "Write")

    def _act(self, action: Callable[[StationRecords, int, int, str], Awaitable[None]]) -> Awaitable[None]:
        """With the records' values as they are now: a later put to one of them is for a later press."""
        name, arguments = self._name.VAL, (self._address.VAL, self._count.VAL, self._bytes.VAL)

        async def run() -> None:
            try:
                station = self._stations.get(name.strip())
                if station is None:
                    raise ValueError(f"there is no station {name!r}")
                await action(station, *arguments)
            except (Rejected, LinkError, ValueError) as error:
                self._text.set(f"Failed: {error}")
                raise Refused(str(error)) from None

        return run()

    async def _read(self, station: StationRecords, address: int, count: int, text: str = "") -> None:
        data = await self._client.read(station.station, address, count)
        self._data.set(np.frombuffer(data, np.uint8))
        self._text.set(hex_dump(address, data))

    async def _write(self, station: StationRecords, address: int, count: int, text: str) -> None:
        if address < CRG_SIZE:  # or this would be a way round the interlocks and the access rules
            raise ValueError("the communication register is written through its own PVs")
        try:
            data = bytes.fromhex(text)
        except ValueError:
            raise ValueError("expected BYTES as pairs of hex digits, such as 01 A5") from None
        station.require_online()
        await self._client.order(station.station, write_order(address, data))
        await self._read(station, address, len(data))
        if self._data.VAL.tobytes() != data:
            raise ValueError("the memory does not read back what was written")
