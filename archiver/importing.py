"""Bringing an appliance's files into the store. It is safe while the archiver runs."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Final

from archiver.errors import ArchiverError, BadRequest, StoreError
from archiver.formats.reading import Block, Header, read_json, read_raw
from archiver.samples import LOST, Series
from archiver.store import Store
from archiver.store.model import Pv, Settings
from archiver.text import read_text

_SUFFIXES: Final = (".pb", ".raw", ".json")
_COUNT_HEADERS: Final = ("EAA_COUNT", "NELM")
_REPORTS_PER_FILE: Final = 5


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The files that are named, and the appliance's files anywhere under the folders that are."""
    files = []
    for path in paths:
        if path.is_dir():
            found = sorted(
                each for each in path.rglob("*") if each.suffix.lower() in _SUFFIXES and each.is_file()
            )
            if not found:
                raise ArchiverError(f"{path}: no {', '.join(_SUFFIXES)} files in this folder")
            files += found
        elif path.exists():
            files.append(path)
        else:
            raise ArchiverError(f"{path}: no such file or folder")
    return files


@dataclass
class ImportCounts:
    """The PVs, samples and problems that an import has met so far."""

    pvs: set[str] = field(default_factory=set)
    read: int = 0
    added: int = 0
    problems: int = 0


class Importer:
    """Reads an appliance's files into a store, and registers the PVs that are new."""

    def __init__(
        self, store: Store, report: Callable[[str], object], advance: Callable[[int], object]
    ) -> None:
        """`advance` is told how many more bytes have been read."""
        self.counts = ImportCounts()
        self._store, self._report, self._advance = store, report, advance
        self._pvs = {pv.name: pv for pv in store.catalog.pvs()}
        by_id = {pv.id: pv for pv in self._pvs.values()}
        self._pvs |= {name: by_id[pv] for name, pv in store.catalog.aliases().items()}

    def import_file(self, path: Path) -> None:
        """What is wrong with the file is reported, and its good samples are kept. Raises StoreError."""
        before = self.counts.problems

        def report(problem: str, last: bool = False) -> None:
            self.counts.problems += 1
            if last or self.counts.problems - before <= _REPORTS_PER_FILE:
                self._report(problem)

        try:
            for header, series in self._blocks(path, lambda problem: report(f"{path}: {problem}")):
                self._add(header, series)
        except StoreError:
            raise
        except (BadRequest, OSError) as error:
            report(f"{path}: {error.strerror if isinstance(error, OSError) else error}", last=True)
        except ArchiverError as error:
            report(str(error), last=True)

    def _blocks(self, path: Path, report: Callable[[str], object]) -> Iterator[Block]:
        with path.open("rb") as file:
            start = file.peek(1)[:1]
            if start not in (b"\x08", b""):  # the tag of a header's first field; an empty reply is valid
                yield from read_json(read_text(path))
                self._advance(path.stat().st_size)
                return
            told = 0
            for block in read_raw(file, report):
                yield block
                if file.seekable():
                    self._advance(file.tell() - told)
                    told = file.tell()

    def _add(self, header: Header, series: Series) -> None:
        pv = self._register(header.name)
        self.counts.pvs.add(pv.name)
        self.counts.read += len(series)
        added = self._store.insert(pv.id, series)
        self.counts.added += added
        old = pv.description
        if not old.host:  # what an IOC has said is better than what a file says
            meta = {key: text for key, text in header.meta.items() if key not in (LOST, *_COUNT_HEADERS)}
            longest = max(map(len, series.value), default=1) if series.kind.is_waveform else 1
            kind = header.kind if added or old.kind is None else old.kind
            new = replace(
                old, kind=kind, count=max(old.count, header.elements, longest), meta={**meta, **old.meta}
            )
            if new != old:
                self._store.catalog.describe(pv.id, new)
                pv.description = new

    def _register(self, name: str) -> Pv:
        now = time.time_ns()
        settings = Settings("imported", created=now, modified=now)
        if name not in self._pvs:
            (self._pvs[name],) = self._store.catalog.add({name: settings})
        pv = self._pvs[name]
        if pv.settings.state == "deleted":
            self._store.catalog.configure({pv.id: settings})
            pv.settings = settings
        return pv
