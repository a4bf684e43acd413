"""124 observations through libca, against the answers recorded from base 7.0.10."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.records.oracle.servers import ROOT, serving
from tests.support.network import loopback_environment

PROBE = Path(__file__).parent / "probe"
EXPECTED = json.loads((PROBE / "expected.json").read_text())


def test_the_probe_sees_what_base_shows():
    with serving(PROBE / "probe.db", "ours") as (port,):
        environment = {**os.environ, **loopback_environment(port), "PATH": "/usr/bin:/bin"}
        command = [sys.executable, "-m", "tests.records.probe.scenario"]
        result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, timeout=150)
    assert result.returncode == 0, result.stderr.decode()
    seen = json.loads(result.stdout)
    assert len(seen) == 124
    assert {name: seen[name] for name in EXPECTED if seen[name] != EXPECTED[name]} == {}
