import subprocess
import sys
from importlib.metadata import entry_points

SUITE = """
import os, pytest

seen = []

@pytest.mark.iocsuite(file="site.toml", shared=True)
class TestShared:
    def test_first(self, iocsuite_facility):
        import epics
        seen.append(iocsuite_facility)
        assert epics.caget("LAB:PERMIT", connection_timeout=60) == 1
        iocsuite_facility.put("SIM:LAB:VAC1:LEAK", 1)
        iocsuite_facility.expect("LAB:PERMIT", equals=0, within=60)
        with pytest.raises(AssertionError, match="it was 0"):
            iocsuite_facility.expect("LAB:PERMIT", equals=1, within=0)
        with pytest.raises(AssertionError, match="needs rf"):
            iocsuite_facility.drill("rf-arc")

    def test_second(self, iocsuite_facility):
        assert iocsuite_facility is seen[0] and iocsuite_facility.get("SIM:FAULTS") == 1

@pytest.mark.iocsuite(file="site.toml")
def test_fresh(iocsuite_facility):
    assert seen[0].process.poll() == 0 and iocsuite_facility.get("SIM:FAULTS") == 0
    assert os.environ["EPICS_CA_SERVER_PORT"] == str(seen[0].ca_port)

@pytest.mark.iocsuite(only=["telv", "tevl"])
def test_mistake(iocsuite_facility):
    pass
"""
# Were it not run in private, neither address could be bound.
SITE = """
[facility]
interface = "192.0.2.1"
hosts.far = { address = "192.0.2.2", runs = ["simulator", "telv"] }
[telv.nodes.LAB]
"""


def test_a_users_suite_gets_a_private_facility(tmp_path, ca_port, monkeypatch):
    (tmp_path / "test_mine.py").write_text(SUITE)
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "pytest.ini").write_text("[pytest]\naddopts = --strict-markers\n")
    monkeypatch.setenv("PATH", "")  # without caRepeater, which would outlive the test
    installed = "iocsuite" in entry_points(group="pytest11").names
    command = [sys.executable, "-m", "pytest", "-q", *([] if installed else ["-p", "iocsuite.pytest_plugin"])]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=170).stdout
    assert "3 passed" in output and "1 error" in output and "did you mean telv?" in output, output


def test_the_plugin_costs_other_suites_no_import():
    script = "import sys, pytest; old = set(sys.modules); import iocsuite.pytest_plugin; print(*set(sys.modules) - old)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert sorted(loaded) == ["iocsuite", "iocsuite.pytest_plugin"]
