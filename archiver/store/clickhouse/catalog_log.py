"""The list of PVs as a log of changes, which every process replays and on whose order all agree.

A change is added only if the log is still as its author last saw it. So two archivers that are asked for
the same new PV at once give it one id.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Final, TypeVar

from archiver.errors import StoreError
from archiver.store.clickhouse.cluster import Cluster
from archiver.store.clickhouse.server import listed
from archiver.store.clickhouse.spool import Entry, Spool

T = TypeVar("T")
Change = tuple[int, str, str]  # PV, topic and content

_AT_ONCE: Final = 2000
_ATTEMPTS: Final = 200


@dataclass(slots=True)
class CatalogRow:
    """One PV's name, settings and description, as the log last gave them."""

    name: str
    settings: str = "{}"  # JSON
    description: str = "{}"  # JSON
    revision: int = 0


class CatalogLog:
    """Replays the shared log of catalog changes, and appends to it. Hold `lock` to read the attributes."""

    def __init__(self, cluster: Cluster, spool: Spool | None) -> None:
        self.lock = threading.RLock()
        self.revision = 0
        self.pvs: dict[int, CatalogRow] = {}  # the most recently changed last
        self.ids: dict[str, int] = {}
        self.aliases: dict[str, int] = {}
        self._cluster, self._spool = cluster, spool
        self._unsaved: list[Entry] = []
        self._replay(spool.entries() if spool else ())

    def catch_up(self) -> None:
        found = self._cluster.head.rows(
            f"SELECT revision, pv, topic, content FROM catalog WHERE revision > {self.revision}"
            " ORDER BY revision, place"
        )
        with self.lock:
            fresh = [entry for entry in found if entry[0] > self.revision]
            self._replay(fresh)
            if self._spool is not None and fresh:
                self._unsaved += fresh
                with contextlib.suppress(StoreError):  # a full disk must not stop reading
                    self._spool.remember(self._unsaved)
                    self._unsaved = []

    def change(self, items: Sequence[T], missing_changes: Callable[[Sequence[T]], Iterable[Change]]) -> None:
        """`missing_changes` gives the changes that the log still lacks for a slice of `items`."""
        for at in range(0, len(items), _AT_ONCE):
            for _ in range(_ATTEMPTS):
                self.catch_up()
                with self.lock:
                    seen, changes = self.revision, list(missing_changes(items[at : at + _AT_ONCE]))
                if not changes:
                    break
                self._propose(seen, changes)
            else:
                raise StoreError("other archivers keep changing the list of PVs: try again")

    def _propose(self, seen: int, changes: Sequence[Change]) -> None:
        pvs, topics, contents = zip(*changes, strict=True)
        self._cluster.head.run_alone(
            f"INSERT INTO catalog SELECT toUInt64({seen + 1}), toUInt32(n), toUInt32(p), unhex(t), unhex(c)"
            f" FROM system.one ARRAY JOIN range({len(pvs)}) AS n, [{listed(pvs)}] AS p,"
            f" [{_hexadecimal(topics)}] AS t, [{_hexadecimal(contents)}] AS c"
            f" WHERE (SELECT max(revision) FROM catalog) = {seen}"
        )

    def _replay(self, entries: Iterable[Entry]) -> None:
        for self.revision, pv, topic, content in entries:
            row = self.pvs[pv] = self.pvs.pop(pv) if pv in self.pvs else CatalogRow(content)
            row.revision = self.revision
            match topic:
                case "name":
                    self.ids[content] = pv
                case "settings":
                    row.settings = content
                case "description":
                    row.description = content
                case "alias":
                    self.aliases[content] = pv
                case "unalias":
                    self.aliases.pop(content, None)


def _hexadecimal(texts: Iterable[str]) -> str:
    return ",".join(f"'{text.encode(errors='surrogatepass').hex()}'" for text in texts)
