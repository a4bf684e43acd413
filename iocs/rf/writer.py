"""Writing the log files, away from the event loop so that a slow disk cannot hold up a cycle."""

import asyncio
import logging
import os
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Final

from records.core.atomic import write_atomically
from records.core.repeats import RepeatFilter

log = logging.getLogger(__name__)

_MOST_WAITING: Final = 10_000  # lines kept for each file while it cannot be written


class Writer:
    """Paths are relative to `folder`. After each flush `report` is told what is wrong, or an empty text."""

    def __init__(self, folder: Path, report: Callable[[str], object]) -> None:
        self.folder = folder
        self._report = report
        self._waiting: dict[Path, tuple[str, deque[str]]] = {}
        self._turn = asyncio.Lock()
        self._faults = RepeatFilter()

    def add(self, path: Path, header: str, line: str) -> None:
        self._waiting.setdefault(path, (header, deque(maxlen=_MOST_WAITING)))[1].append(line)

    async def flush(self) -> None:
        """Append what was added. Lines that cannot be written wait for the next time."""
        await asyncio.shield(self._flush())  # the thread cannot be cancelled, and must keep its turn

    async def _flush(self) -> None:
        async with self._turn:
            batch, self._waiting = self._waiting, {}
            failed = await asyncio.to_thread(self._append_all, batch) if batch else {}
            for path in failed:
                header, lines = batch[path]
                lines.extend(self._waiting.get(path, ("", ()))[1])
                self._waiting[path] = header, lines
            self._tell(next(iter(failed.values()), None))

    def _append_all(self, batch: dict[Path, tuple[str, deque[str]]]) -> dict[Path, OSError]:
        failed = {}
        for path, (header, lines) in batch.items():
            try:
                _append(self.folder / path, header, lines)
            except OSError as error:
                failed[path] = error
        return failed

    async def create(self, path: Path, text: str, *, keep: tuple[str, int] | None = None) -> None:
        """Write a whole file. Of its neighbours that match the glob in `keep`, so many stay. Raises OSError."""
        await asyncio.to_thread(_create, self.folder / path, text, keep)

    def _tell(self, error: OSError | None) -> None:
        fault = "" if error is None else error.strerror or str(error)
        if not fault:
            self._faults.clear()
        elif self._faults.is_new(fault):
            log.error("cannot write the RF logs: %s", error)
        self._report(fault)


def _append(path: Path, header: str, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        start = header.encode()
        if size := file.tell():
            file.seek(0)
            if size < len(start) and start.startswith(file.read()):
                start = start[size:]
            else:
                file.seek(-1, os.SEEK_END)
                start = b"" if file.read() == b"\n" else b"\n"  # a crash may have cut the last line short
        file.write(start + "".join(lines).encode())


def _create(path: Path, text: str, keep: tuple[str, int] | None) -> None:
    write_atomically(path, text.encode())
    if keep is not None:
        pattern, count = keep
        for old in sorted(path.parent.glob(pattern))[:-count]:
            old.unlink(missing_ok=True)
