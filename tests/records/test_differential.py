"""Seeded random databases and puts, on base and on us."""

import pytest

from records.types import RECORD_TYPES
from tests.records.oracle import comparison
from tests.records.oracle.generator import COMMON, Scenario
from tests.records.oracle.servers import serving

SEEDS = range(18)


def test_the_seeds_cover_every_record_type():
    assert {kind for seed in SEEDS for kind in Scenario(seed).types.values()} == set(RECORD_TYPES.values())


def test_fields_alarms_descriptions_and_events_agree_with_base(tmp_path):
    found = comparison.lasting_disagreements(SEEDS, tmp_path)
    assert not found, "\n".join(f"seed {seed}: {report}" for seed, report in found.items())


def test_a_difference_is_noticed(tmp_path):
    scenario = Scenario(0)
    (tmp_path / "random.db").write_text(COMMON + scenario.text)
    (tmp_path / "other.db").write_text(
        COMMON + scenario.text.replace('field(PHAS, "3")', 'field(PHAS, "33")')
    )
    with (
        serving(tmp_path / "random.db", "base") as theirs,
        serving(tmp_path / "other.db", "ours") as ours,
        pytest.raises(comparison.Disagreement, match="PHAS"),
    ):
        comparison.compare(scenario, theirs + ours)
