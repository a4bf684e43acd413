"""One ClickHouse server, through its HTTP interface.

Statements hold only our own words and numbers. Users' text travels as data, or in hexadecimal.
"""

import base64
import contextlib
import functools
import http.client
import os
import random
import re
import ssl
import time
from collections.abc import Iterable, Mapping
from typing import Any, Final
from urllib.parse import urlencode

from archiver.errors import StoreError
from archiver.samples import Array
from archiver.store.clickhouse import native
from archiver.store.location import PASSWORD_VARIABLE, Location

_CONNECT_SECONDS: Final = 3.0
_REPLY_SECONDS: Final = 60.0
_SETTINGS: Final = {"wait_end_of_query": 1, "max_query_size": 1 << 26}
_ALREADY_RUNNING: Final = 216
_NOT_ABOUT_THE_CA: Final = (
    9,
    10,
    62,
    64,
)  # OpenSSL's: not yet valid, expired, and for another name or address
UNKNOWN_TABLE: Final = (60, 81)  # or database


class ServerUnreachable(StoreError):
    """The server did not answer. It may or may not have run the statement."""


class QueryError(StoreError):
    """The server rejected a statement. `code` is ClickHouse's error number."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


def listed(numbers: Iterable[int]) -> str:
    return ",".join(str(int(number)) for number in numbers)


def looked_up(numbers: Mapping[int, int]) -> str:
    """An expression for the number that belongs to a row's PV, which is one of these."""
    if len(distinct := set(numbers.values())) == 1:
        return listed(distinct)
    return (
        f"transform(pv, [{listed(numbers)}], CAST([{listed(numbers.values())}] AS Array(Int64)), toInt64(0))"
    )


@functools.cache
def _tls(file: str | None, folder: str | None) -> ssl.SSLContext:
    """Loading the authorities takes longer than a query. OpenSSL itself reads the variables that are passed."""
    context = ssl.create_default_context()
    if file:
        try:
            context.load_verify_locations(file)  # OpenSSL passes over a bad file in silence
        except OSError as error:
            reason = "expected certificates as PEM" if isinstance(error, ssl.SSLError) else error.strerror
            raise StoreError(f"SSL_CERT_FILE names {file}: {reason}") from None
    return context


class Server:
    """Runs statements on one ClickHouse server, from any thread. Methods raise StoreError."""

    def __init__(self, location: Location, shard: int) -> None:
        self._address = host, port = location.servers[shard]
        self.name = f"ClickHouse at {f'[{host}]' if ':' in host else host}:{port}"
        self.database = location.database
        self._tls = _tls(*map(os.environ.get, ("SSL_CERT_FILE", "SSL_CERT_DIR"))) if location.secure else None
        password = location.password or os.environ.get(PASSWORD_VARIABLE, "")
        login = base64.b64encode(os.fsencode(f"{location.user}:{password}")).decode()
        self._headers = {"Authorization": f"Basic {login}", "Content-Type": "application/octet-stream"}

    def run(self, statement: str) -> None:
        self._post(statement.encode())

    def run_alone(self, statement: str, database: str | None = None) -> None:
        """Never at the same time as another such statement, from any process of the same user.

        ClickHouse has no transactions, but it runs only one query with a given id at a time. Unlike a lock
        kept in a table, this one cannot outlive a client that dies.
        """
        deadline = time.monotonic() + _REPLY_SECONDS
        while True:
            try:
                self._post(
                    statement.encode(),
                    query_id=f"iocsuite-{self.database}",
                    database=database or self.database,
                )
                return
            except QueryError as refusal:
                if refusal.code != _ALREADY_RUNNING or time.monotonic() > deadline:
                    raise
            time.sleep(random.uniform(0.01, 0.1))

    def insert(self, table: str, columns: Mapping[str, Array]) -> None:
        self._post(native.encode(columns), query=f"INSERT INTO {table} ({', '.join(columns)}) FORMAT Native")

    def columns(self, query: str) -> native.Columns:
        reply = self._post(f"{query} FORMAT Native".encode())
        try:
            return native.decode(reply)
        except ValueError:
            raise StoreError(f"{self.name} sent a reply that cannot be read") from None

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        columns = (
            map(native.text, column) if column.dtype == object else column.tolist()
            for column in self.columns(query).values()
        )
        return list(zip(*columns, strict=True))

    def _connection(self) -> http.client.HTTPConnection:
        if self._tls is None:
            return http.client.HTTPConnection(*self._address, timeout=_CONNECT_SECONDS)
        return http.client.HTTPSConnection(*self._address, timeout=_CONNECT_SECONDS, context=self._tls)

    def _post(self, body: bytes, **parameters: str) -> bytes:
        path = "/?" + urlencode({"database": self.database, **_SETTINGS, **parameters})
        try:
            with contextlib.closing(self._connection()) as connection:
                connection.connect()
                connection.sock.settimeout(_REPLY_SECONDS)
                connection.request("POST", path, body, self._headers)
                with connection.getresponse() as reply:
                    status, content = reply.status, reply.read()
        except (
            ssl.SSLCertVerificationError
        ) as error:  # ServerUnreachable, so that an expired one cannot stop the recording
            advice = (
                "" if error.verify_code in _NOT_ABOUT_THE_CA else "; name your CA's file in SSL_CERT_FILE"
            )
            reason = error.verify_message.rstrip(".")
            raise ServerUnreachable(
                f"the certificate of {self.name} is not trusted: {reason}{advice}"
            ) from None
        except ssl.SSLError as error:
            reason = (error.reason or str(error)).replace("_", " ").lower()
            raise ServerUnreachable(f"{self.name} does not answer with TLS: {reason}") from None
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
            raise ServerUnreachable(f"{self.name} does not answer: {reason}") from None
        if status == http.client.OK:
            return content
        message = " ".join(content[:400].decode(errors="replace").split())
        if code := re.match(r"Code: ([0-9]+)", message):
            raise QueryError(f"{self.name}: {message}", int(code[1]))
        raise (ServerUnreachable if status > 500 else StoreError)(
            f"{self.name} answers with status {status}: {message}"
        )
