"""The random operator on every subsystem."""

import pytest

from benchmarks.random_operator import SUBSYSTEMS, rules_of
from iocsuite.testing import play

ALL = [kind for name in SUBSYSTEMS for kind in rules_of(name)]


@pytest.mark.parametrize("kind", ALL, ids=lambda kind: kind.__name__)
def test_no_rule_breaks(kind):
    assert play(kind, runs=kind.quick_runs).steps > kind.quick_runs
