import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.network import free_port, loopback_environment

# Before anything can load libca or start a server: nothing that a test runs may broadcast.
os.environ.update(loopback_environment(free_port()))

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def ca_port(monkeypatch):
    """A free Channel Access port, which the environment names for this test and its child processes."""
    port = free_port()
    for name, value in loopback_environment(port).items():
        monkeypatch.setenv(name, value)
    return port


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Bytes that are not UTF-8 reach the log as surrogates, which would crash an xdist worker."""
    report = yield
    report.sections = [
        (title, text.encode(errors="backslashreplace").decode()) for title, text in report.sections
    ]
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A module of system tests stays on one xdist worker, so that its facility is started once."""
    for item in items:
        if item.path.parent.name == "system" and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
