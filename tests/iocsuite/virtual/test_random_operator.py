"""The random operator on every subsystem that has rules."""

import importlib
import importlib.util

import pytest

from iocsuite.facility import registry
from iocsuite.testing import Rules, play


def rules_of(name):
    module = importlib.import_module(f"iocsuite.subsystems.{name}.rules")
    kinds = (each for each in vars(module).values() if isinstance(each, type) and issubclass(each, Rules))
    return [kind for kind in kinds if kind.__module__ == module.__name__ and kind.orders]


ALL = [
    kind
    for name in registry.built_in()
    if importlib.util.find_spec(f"iocsuite.subsystems.{name}.rules")
    for kind in rules_of(name)
]


@pytest.mark.parametrize("kind", ALL, ids=lambda kind: kind.__name__)
def test_no_rule_breaks(kind):
    assert play(kind, runs=kind.quick_runs).steps > kind.quick_runs
