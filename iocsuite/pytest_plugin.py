"""The `iocsuite_facility` fixture. pytest loads this wherever iocsuite is installed, so it imports nothing more."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from iocsuite.testing import PrivateFacility


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "iocsuite(only=None, file=None, shared=False): the subsystems and the facility file of iocsuite_facility, "
        "and whether consecutive tests may share it",
    )


class _FacilityPool:
    """Holds one facility at a time. All get the same ports, since libca reads its environment only once."""

    def __init__(self, root: Path, folders: pytest.TempPathFactory) -> None:
        from iocsuite.testing import Ports

        self.ports = Ports.free()
        self._root, self._folders = root, folders
        self._facility: PrivateFacility | None = None
        self.shared_as: tuple[object, Path | None] | None = None

    def provide(
        self, only: str | Sequence[str] | None = None, file: Path | str | None = None, shared: bool = False
    ) -> PrivateFacility:
        from iocsuite.testing import PrivateFacility

        wanted = (only, None if file is None else self._root / file)
        reusable = shared and wanted == self.shared_as
        if self._facility is None or not reusable or self._facility.process.poll() is not None:
            self.stop()
            facility = PrivateFacility(self._folders.mktemp("iocsuite"), *wanted, self.ports)
            facility.start()
            self._facility, self.shared_as = facility, wanted if shared else None
        return self._facility

    def stop(self) -> None:
        facility, self._facility, self.shared_as = self._facility, None, None
        if facility is not None:
            facility.stop()


@pytest.fixture(scope="session")
def _iocsuite_pool(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[_FacilityPool]:
    pool = _FacilityPool(pytestconfig.rootpath, tmp_path_factory)
    yield pool
    pool.stop()


@pytest.fixture
def iocsuite_facility(
    request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch, _iocsuite_pool: _FacilityPool
) -> Iterator[PrivateFacility]:
    """A running facility on free loopback ports, at which the EPICS_* variables point during the test.

    Choose it with @pytest.mark.iocsuite(only="telv,archiver", file="facility.toml", shared=True).
    """
    from iocsuite.testing import FacilityError

    marker = request.node.get_closest_marker("iocsuite") or pytest.mark.iocsuite.mark
    for name, value in _iocsuite_pool.ports.environment().items():
        monkeypatch.setenv(name, value)
    for protocol in ("CA", "PVA"):
        monkeypatch.delenv(f"EPICS_{protocol}_NAME_SERVERS", raising=False)
    try:
        facility = _iocsuite_pool.provide(*marker.args, **marker.kwargs)
    except FacilityError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    yield facility
    if _iocsuite_pool.shared_as is None:
        _iocsuite_pool.stop()
