"""The shards of one archive: creating their tables, and making sure that each is the one it should be."""

import re
import secrets
from importlib import resources
from typing import Final

from archiver.errors import StoreError
from archiver.store.clickhouse.server import UNKNOWN_TABLE, QueryError, Server
from archiver.store.location import Location

FORMAT_VERSION: Final = 1
_MODERN: Final = {
    "plain": "CODEC(ZSTD(1))",
    "rising": "CODEC(Delta, ZSTD(1))",
    "synced": "SETTINGS fsync_after_insert = 1",
    "also_synced": ", fsync_after_insert = 1",
}


class Cluster:
    """The servers of one archive. Each is checked at first use, so an unreachable one delays no other."""

    def __init__(self, location: Location, identity: int = 0) -> None:
        """`identity`, unless zero, is that of the archive to which the caller's spool belongs."""
        self.identity = identity
        self._servers = [Server(location, shard) for shard in range(len(location.servers))]
        self._examined: set[int] = set()

    def __len__(self) -> int:
        return len(self._servers)

    @property
    def head(self) -> Server:
        """The shard that also has the catalog and the shots."""
        return self.shard(0)

    def shard(self, number: int) -> Server:
        server = self._servers[number]
        if number not in self._examined:
            self._examine(number, _label(server))
            self._examined.add(number)
        return server

    def create(self) -> None:
        """Unless the archive exists. Several processes may try at once, and one may finish for another."""
        if _label(self._servers[0]) is None:
            for number, server in list(enumerate(self._servers))[1:]:  # do not build on another archive
                if (label := _label(server)) and label[2:] != (number, len(self)):
                    self._examine(number, label)
            self._create(0, secrets.randbits(62) + 1)
        if not self.head.rows("SELECT revision FROM catalog LIMIT 1"):
            for number, server in enumerate(self._servers):
                if _label(server) is None:
                    self._create(number, self.identity)

    def _create(self, number: int, identity: int) -> None:
        server = self._servers[number]
        server.run_alone(f"CREATE DATABASE IF NOT EXISTS `{server.database}`", database="system")
        [(release,)] = server.rows("SELECT version()")
        words = _MODERN if int(release.partition(".")[0]) >= 21 else dict.fromkeys(_MODERN, "")
        schema = re.sub("--.*", "", resources.files(__package__).joinpath("schema.sql").read_text())
        for statement in schema.format(**words).split(";"):
            server.run_alone(statement.strip())
        server.run_alone(
            f"INSERT INTO archive SELECT toUInt32({FORMAT_VERSION}), toUInt64({identity}), toUInt16({number}),"
            f" toUInt16({len(self)}) FROM system.one WHERE (SELECT count() FROM archive) = 0"
        )

    def _examine(self, number: int, label: tuple[int, ...] | None) -> None:
        server = self._servers[number]
        where = f"the database {server.database} of {server.name}"
        if label is None:
            raise StoreError(f"there is no archive in {where}")
        version, identity, shard, shards = label
        if version != FORMAT_VERSION:
            raise StoreError(
                f"{where} has format {version} and this release reads format {FORMAT_VERSION}: upgrade iocsuite"
            )
        if (shard, shards) != (number, len(self)):
            raise StoreError(
                f"{where} is shard {shard + 1} of {shards}, but the address makes it {number + 1} of {len(self)}"
            )
        if self.identity not in (0, identity):
            raise StoreError(f"{where} belongs to another archive than the spool or the other shards do")
        self.identity = identity


def _label(server: Server) -> tuple[int, ...] | None:
    try:
        return next(iter(server.rows("SELECT version, identity, shard, shards FROM archive")), None)
    except QueryError as refusal:
        if refusal.code not in UNKNOWN_TABLE:
            raise
        return None
