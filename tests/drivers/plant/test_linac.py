import math

import numpy as np
import pytest

from drivers.plant.linac import optics
from drivers.plant.linac.beam import Beam
from drivers.plant.linac.lattice import (
    GUN_MOMENTUM,
    MONITORS,
    PATHS,
    QUADRUPOLE_AMPS,
    QUADRUPOLES,
    Destination,
    Drift,
    Monitor,
)

NAMES = list(MONITORS)
NOW = np.zeros(400)


def beam(destination=Destination.BOOSTER):
    made = Beam(np.random.default_rng(7))
    made.destination = destination
    return made


def charge(shots, name):
    return shots.charge[:, NAMES.index(name)].mean()


def design(path):
    return optics.trace(path, dict.fromkeys(QUADRUPOLES, QUADRUPOLE_AMPS))


def test_47_bpms_and_1_gev():
    assert len(MONITORS) == 47
    gains = [each.gain for each in PATHS[Destination.DUMP] if isinstance(each, Drift)]
    assert GUN_MOMENTUM + sum(gains) == pytest.approx(1000)


def test_acceleration_shrinks_phase_space_by_the_momentum_ratio():
    lines = design([*PATHS[Destination.NEWSUBARU], Monitor("A"), Drift(1.0), Monitor("B")])
    for plane in lines.response[:, : optics.GUN_ANGLE + 1]:
        transfer = np.array([plane[:, -2], plane[:, -1] - plane[:, -2]])
        assert np.linalg.det(transfer) == pytest.approx(GUN_MOMENTUM / 1000)


def test_dispersion_is_the_thesis_and_closes():
    dispersion = {}
    for path in PATHS.values():
        lines = design(path)
        total = lines.response[0, optics.LINAC_ENERGY] + lines.response[0, optics.FINAL_ENERGY]
        dispersion |= zip((each.name for each in lines.apertures), total / 1000, strict=True)
    assert dispersion["ECS_1"] == pytest.approx(-1)
    assert dispersion["LSBT_3"] == pytest.approx(1)  # ±300 µm is ±0.03%
    for name in ("H0_4", "LSBT_1", "LSBT_2", "LSBT_4", "L3BT_8", "L4BT_8", "L4BT_9"):
        assert dispersion[name] == pytest.approx(0, abs=1e-9)


def test_a_steerer_acts_downstream_and_in_its_own_plane():
    plain, kicked = beam(), beam()
    kicked.amps["ST01Y"] = 1.0
    moved = (kicked.fire(NOW).position - plain.fire(NOW).position)[:, 0]
    assert not moved[0].any()
    assert moved[1, :4] == pytest.approx([0, 0, 0.25 * 3, 0.25 * 6])


def test_a_quadrupole_changes_the_response_downstream():
    plain, changed = beam(), beam()
    changed.amps["Q05"] = 11.0
    moved = np.abs(changed.fire(NOW).position - plain.fire(NOW).position).max(axis=(0, 1))
    assert not moved[: NAMES.index("M3_1")].any()
    assert moved[NAMES.index("M6_1")] > 0.02


def test_the_ecs_compresses_jitter_and_its_phase_sets_the_energy():
    machine = beam()
    shots = machine.fire(NOW)
    assert shots.energy.std() < 1e-4  # Table 2.1
    assert shots.position[0, :, NAMES.index("ECS_1")].std() / 1000 > 3 * shots.energy.std()
    machine.ecs_phase = lambda: 3.0
    assert machine.fire(NOW).energy.mean() == pytest.approx(0.02 * math.sin(math.radians(3)), rel=0.03)


@pytest.mark.parametrize(
    ("destination", "last"),
    [(Destination.DUMP, "LSBT_2"), (Destination.BOOSTER, "LSBT_4"), (Destination.L3, "L3BT_8")],
)
def test_beam_reaches_only_its_destination(destination, last):
    shots = beam(destination).fire(NOW)
    assert charge(shots, last) > 0.9
    assert not shots.charge[:, NAMES.index(last) + 1 :].any()


def test_slits_and_the_pipe_take_charge():
    machine = beam()
    machine.left_jaw = lambda: 20.0
    shots = machine.fire(NOW)
    assert (charge(shots, "ECS_1"), charge(shots, "LSBT_1")) == pytest.approx((1, 0.5), abs=0.02)
    machine.right_jaw = machine.left_jaw
    assert charge(machine.fire(NOW), "LSBT_1") == 0
    machine.amps["ST01X"] = 5.0
    shots = machine.fire(NOW)
    assert charge(shots, "H0_2") > 0.99 > 0.5 > charge(shots, "M1_1")


def test_a_burst_loses_charge_as_in_table_4_6():
    machine = beam(Destination.NEWSUBARU)
    assert charge(machine.fire(NOW), "L4BT_9") == pytest.approx(0.5, abs=0.05)  # Table 2.1: a half
    machine.burst()
    burst = machine.fire(NOW[:1])
    assert 7.2 < charge(burst, "LSBT_2") < 7.9
    assert 1.3 < charge(burst, "L3BT_8") < 1.5
    assert 0.28 < charge(burst, "L4BT_9") < 0.5


def test_bursts_come_as_ordered_and_otherwise_rarely():
    machine = beam()
    for _ in range(3):
        machine.burst()
    assert [(machine.fire(NOW[:2]).charge[:, 0] > 5).sum() for _ in range(3)] == [2, 1, 0]
    year = machine.fire(np.linspace(0, 365 * 86_400, 5000))
    assert 20 < (year.charge[:, 0] > 5).sum() < 55
