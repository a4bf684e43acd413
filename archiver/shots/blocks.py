"""A block of shots as rows of `columns`.

An open block is one row of whole records, which is quick to write. A sealed block has a compressed row for
each column, so that one signal is read without the others.
"""

import sqlite3
from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from pcodec import ChunkConfig, standalone

from archiver.errors import StoreError
from archiver.store.codec import Damaged, checksummed, verified
from drivers.shotring.protocol import SIGNALS, Layout, ShotRecords

COLUMNS: Final = 4096  # ids for each block
_HEAD: Final = ("event", "time_ns", "destination")  # the first columns; the signals follow, BPM by BPM
_COMPRESSION: Final = ChunkConfig(compression_level=4)


def rows_of(shots: ShotRecords, sealed: bool) -> Iterator[tuple[int, bytes]]:
    first_id = int(shots["event"][-1]) * COLUMNS
    if not sealed:
        yield first_id, checksummed(shots.tobytes())
        return
    signals = np.ascontiguousarray(shots["signals"].reshape(len(shots), -1).T)
    for number, column in enumerate((*(np.ascontiguousarray(shots[name]) for name in _HEAD), *signals)):
        yield first_id + number, checksummed(standalone.simple_compress(column, _COMPRESSION))


class Block:
    """Reads the columns of one stored block of shots, within the transaction of `connection`."""

    def __init__(self, connection: sqlite3.Connection, last_event: int, sealed: bool, layout: Layout) -> None:
        self.layout = layout
        self._connection = connection
        self._last_event = last_event
        self.records = None if sealed else np.frombuffer(self._row(0), layout.dtype)

    def head(self, name: str) -> NDArray[Any]:
        return self._column(_HEAD.index(name)) if self.records is None else self.records[name]

    def signal(self, bpm: int, signal: int) -> NDArray[np.float32]:
        if self.records is None:
            return self._column(len(_HEAD) + bpm * len(SIGNALS) + signal)
        return self.records["signals"][:, bpm, signal]

    def _column(self, number: int) -> NDArray[Any]:
        column: NDArray[Any] = standalone.simple_decompress(bytes(self._row(number)))
        return column

    def _row(self, number: int) -> memoryview:
        query = "SELECT data FROM columns WHERE id = ?"
        row = self._connection.execute(query, (self._last_event * COLUMNS + number,)).fetchone()
        try:
            return verified(row and row[0])
        except Damaged as error:
            raise StoreError(
                f"the block of shots up to event {self._last_event} is damaged: {error}"
            ) from None
