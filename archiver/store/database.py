"""One SQLite file: its version, its connections and its transactions."""

import contextlib
import queue
import sqlite3
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from archiver.errors import StoreError

_BUSY_SECONDS: Final = 20.0
_PAGE_SIZE: Final = 2048


class Database:
    """A file in WAL mode with one writing connection, and as many reading ones as are in use at once."""

    def __init__(self, path: Path, application: int, version: int, schema: str, writable: bool) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._turnstile = threading.Lock()
        self._readers: queue.SimpleQueue[sqlite3.Connection] = queue.SimpleQueue()
        self._closed = False
        with self._translating("open"):
            self._writer = self._connect("rwc" if writable else "rw")
            try:
                if writable and self._is_new():
                    self._create(application, version, schema)
                self._check_version(application, version)
                self._writer.execute("PRAGMA synchronous = FULL")
                self._writer.execute("PRAGMA secure_delete = OFF")
                self._writer.execute("PRAGMA journal_size_limit = 67108864")
                # The system caches the file anyway, and a larger cache here looks like a leak as it fills.
                self._writer.execute("PRAGMA cache_size = -2048")
            except BaseException:
                self._writer.close()
                raise

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One snapshot. Keep it short: the write-ahead log grows for as long as it lasts."""
        with self._translating("read"):
            try:
                connection = self._readers.get_nowait()
            except queue.Empty:
                connection = self._connect("rw")
                connection.execute("PRAGMA query_only = ON")
            try:
                connection.execute("BEGIN")
                yield connection
            finally:
                connection.rollback()
                if self._closed:
                    connection.close()
                else:
                    self._readers.put(connection)

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, committed unless the block raises."""
        # Locks are not fair. The turnstile keeps a thread that writes in steps from overtaking one that waits.
        with self._turnstile:
            self._lock.acquire()
        try:
            with self._translating("write"):
                try:
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield self._writer
                    self._writer.commit()
                except BaseException:
                    self._recover()
                    raise
        finally:
            self._lock.release()

    def close(self) -> None:
        self._closed = True
        while not self._readers.empty():
            self._readers.get().close()
        with self._lock:
            self._writer.close()

    def _recover(self) -> None:
        self._writer.rollback()
        # If it was the log that could not grow, a checkpoint lets the next transaction reuse it.
        with contextlib.suppress(sqlite3.Error):
            self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{self.path.resolve().as_uri()}?mode={mode}"
        return sqlite3.connect(uri, _BUSY_SECONDS, uri=True, isolation_level=None, check_same_thread=False)

    def _is_new(self) -> bool:
        return self._writer.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchone() is None

    def _create(self, application: int, version: int, schema: str) -> None:
        # A chunk leaves part of a page unused. With pages of 4 kB that is a tenth of the file.
        self._writer.execute(f"PRAGMA page_size = {_PAGE_SIZE}")
        self._writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
        try:
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.executescript(
                f"BEGIN IMMEDIATE; {schema}\n"
                f"PRAGMA application_id = {application}; PRAGMA user_version = {version}; COMMIT"
            )
        except sqlite3.OperationalError:
            self._writer.rollback()
            time.sleep(0.5)  # another process may be creating it at this moment
            if self._is_new():
                raise

    def _check_version(self, application: int, version: int) -> None:
        if self._writer.execute("PRAGMA application_id").fetchone()[0] != application:
            raise StoreError(f"{self.path} is not an iocsuite archive")
        found = self._writer.execute("PRAGMA user_version").fetchone()[0]
        if found != version:
            raise StoreError(
                f"{self.path} has format {found} and this release reads format {version}: upgrade iocsuite"
            )

    @contextlib.contextmanager
    def _translating(self, verb: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(f"cannot {verb} {self.path}: {error}") from error
