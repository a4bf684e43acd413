import pytest

from archiver.store import chunks, open_store, sqlite
from archiver.store.clickhouse import reader
from tests.support.clickhouse import running_servers


@pytest.fixture(scope="session")
def clickhouse(tmp_path_factory):
    with running_servers(tmp_path_factory.mktemp("clickhouse")) as servers:
        yield servers


@pytest.fixture(scope="session")
def chdb(tmp_path_factory):
    with running_servers(tmp_path_factory.mktemp("chdb"), "chdb") as servers:
        yield servers


@pytest.fixture
def engine():
    """`on_every_store` and `on_both_engines` put others in its place."""
    return "sqlite"


@pytest.fixture
def servers(engine, request):
    return None if engine == "sqlite" else request.getfixturevalue(engine)


@pytest.fixture
def url(servers):
    return servers.new_url() if servers else ""


@pytest.fixture
def store(tmp_path, url):
    with open_store(tmp_path, "serve", url) as opened:
        yield opened


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a few hundred samples cross the edges of chunks and of pages."""
    monkeypatch.setattr(chunks, "CHUNK_SAMPLES", 8)
    monkeypatch.setattr(sqlite, "_PAGE_CHUNKS", 3)
    monkeypatch.setattr(reader, "PAGE_BYTES", 8000)
    monkeypatch.setattr(reader, "_PIECE_SAMPLES", 8)
