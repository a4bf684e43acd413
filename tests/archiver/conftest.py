import pytest

from archiver.store import chunks, open_store, sqlite


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path, "serve") as opened:
        yield opened


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a few hundred samples cross the edges of chunks and of pages."""
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 8)
    monkeypatch.setattr(sqlite, "_PAGE_CHUNKS", 3)
