"""Checking an SQLite archive from its pages up to its summaries."""

import sqlite3
from collections.abc import Iterator
from typing import Final

import numpy as np

from archiver.errors import StoreError
from archiver.moments import Summary
from archiver.store import chunks, codec, journal
from archiver.store.database import Database
from archiver.store.interface import Progress
from archiver.store.model import Damage
from archiver.times import END_OF_TIME

_PAGE: Final = 64


def check(database: Database, progress: Progress) -> Iterator[Damage]:
    for step in (_file(database), _chunks(database, progress), _journal(database), _quarantine(database)):
        try:
            yield from step
        except StoreError as error:
            yield Damage(None, 0, 0, str(error))


def _file(database: Database) -> Iterator[Damage]:
    with database.reading() as db:
        findings = db.execute("PRAGMA integrity_check(10)").fetchall()
    if findings != [("ok",)]:
        yield from (Damage(None, 0, 0, "SQLite: " + " ".join(text.split())) for (text,) in findings)


def _chunks(database: Database, progress: Progress) -> Iterator[Damage]:
    with database.reading() as db:
        counts = db.execute("SELECT pv, count(*) FROM chunk GROUP BY pv").fetchall()
    done, total = 0, sum(count for _, count in counts)
    for pv, _ in counts:
        start = 0
        while True:
            with database.reading() as db:
                page = chunks.touching(db, pv, start, END_OF_TIME, _PAGE)
                problems = [_problem(db, *pair) for pair in zip(page, [None, *page], strict=False)]
            yield from (chunk.damage(text) for chunk, text in zip(page, problems, strict=True) if text)
            done += len(page)
            progress(done, total)
            if len(page) < _PAGE:
                break
            start = max(start, page[-1].summary.last) + 1


def _problem(db: sqlite3.Connection, chunk: chunks.Chunk, previous: chunks.Chunk | None) -> str:
    try:
        series = chunks.load(db, chunk)
    except codec.Damaged as error:
        return str(error)
    if (np.diff(series.time) <= 0).any() or (previous and previous.summary.last >= series.first):
        return "times are repeated or out of order"
    actual = Summary.of(series)
    # Sums may differ in their last bits on a machine that adds in another order.
    scale = 1e-9 * len(series) * max(abs(actual.min), abs(actual.max))
    tolerance = scale if np.isfinite(scale) else 0
    found, listed = (np.array(each._replace(sum=0, m2=0), float) for each in (actual, chunk.summary))
    if not (
        np.array_equal(found, listed, equal_nan=True)
        and np.isclose(actual.sum, chunk.summary.sum, atol=tolerance, equal_nan=True)
        and np.isclose(actual.m2, chunk.summary.m2, atol=tolerance * tolerance, equal_nan=True)
    ):
        return "the summary does not match the samples"
    return ""


def _journal(database: Database) -> Iterator[Damage]:
    found: list[Damage] = []
    with database.reading() as db:
        lanes = journal.usage(db)
    for lane, _, _ in lanes:
        with database.reading() as db:
            journal.whole_lane(db, lane, lambda damage, _: found.append(damage))
    yield from found


def _quarantine(database: Database) -> Iterator[Damage]:
    with database.reading() as db:
        rows = db.execute("SELECT pv, first, last, problem FROM quarantine").fetchall()
    yield from (Damage(pv, first, last, f"{problem} (set aside)") for pv, first, last, problem in rows)
