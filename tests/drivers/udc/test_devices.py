"""The firmware and its plant, seen through the tree."""

from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pytest

from drivers.udc import manual
from drivers.udc.maps import MAPS
from drivers.udc.protocol import SRAM, Rejected, read_order, write_order
from iocs.udc.scans import moments
from tests.support.message_tree import Rig


def state(rig, name):
    return rig.boards[name].layout.by_name["STATE"].states[rig[f"{name}:STATE"]]


def follow(rig, name, end, *registers, speed=1):
    """The states passed on the way to `end`, and the registers at each tick."""
    states, rows = [], []

    def arrived():
        states.append(state(rig, name))
        rows.append([rig[f"{name}:{register}"] for register in registers])
        return states[-1] == end

    rig.run(0.1, speed)
    rig.until(arrived, speed=speed)
    return [each for each, _ in groupby(states)], rows


def refused(rig, pv, value, problem):
    with pytest.raises(Rejected, match=problem):
        rig.put(pv, value)


def test_the_manual_shows_the_declared_maps():
    page = (Path(__file__).parents[3] / "docs" / "udc-registers.md").read_text("utf-8")
    assert page == manual.page(), "run: python -m drivers.udc.manual > docs/udc-registers.md"
    assert "| 0x12 | `I_SP` | i32 | setting |" in page
    assert all(len(each.description) <= 40 for layout in MAPS.values() for each in layout.registers)


def test_supply_reverses_through_zero_at_its_ramp_rate():
    rig = Rig("PS01")
    rig.put("PS01:RATE_SP", 40)
    rig.put("PS01:I_SP", -60)
    states, rows = follow(rig, "PS01", "On", "I_RB", "POLARITY", "UNSTABLE", "DI")
    assert states == ["Reversing", "Ramping", "On"]
    assert max(abs(a[0] - b[0]) for a, b in pairwise(rows)) == pytest.approx(4, abs=0.05)
    (switch,) = [(a, b) for a, b in pairwise(rows) if a[1] != b[1]]
    assert all(abs(row[0]) < 0.1 and not row[3] >> 21 & 1 for row in switch)  # no current, contactor open
    assert rows[-1][0] == pytest.approx(-60, abs=0.05) and not any(row[2] for row in rows)


@pytest.mark.parametrize("speed", [0.5, 1, 1000])
def test_supply_switches_off_and_on(speed):
    rig = Rig("PS01")
    rig.put("PS01:ON", 0)
    states, down = follow(rig, "PS01", "Off", "I_RB", "UNSTABLE", speed=speed)
    assert states == ["Stopping", "Off"] and down[-1][0] < 0.01
    rig.put("PS01:ON", 1)
    states, up = follow(rig, "PS01", "On", "I_RB", "UNSTABLE", speed=speed)
    assert states == ["Starting", "Ramping", "On"] and up[-1][0] == pytest.approx(100, abs=0.05)
    assert not any(row[1] for row in down + up)


def test_supply_stability_check_and_limits():
    rig = Rig("HV1")
    refused(rig, "HV1:V_SP", -1, "range")
    refused(rig, "HV1:V_SP", 100.1, "range")
    rig.boards["HV1"].converter.unstable = True
    rig.run(0.1)
    assert rig["HV1:UNSTABLE"]
    rig.put("HV1:TOL_SP", 20_000)
    rig.run(0.5)
    assert rig["HV1:UNSTABLE"]
    rig.run(0.6)
    assert not rig["HV1:UNSTABLE"]


def test_supply_interlocks_latch():
    rig = Rig("PS01")
    rig.boards["PS01"].converter.door_open = True
    rig.run(1)
    assert (state(rig, "PS01"), rig["PS01:FAULTS"], rig["PS01:ON"]) == ("Tripped", 2, 0)
    assert rig["PS01:I_RB"] < 0.1 and (rig["PS01:PIO"], rig["PS01:PIO_DIR"]) == (0x202, 0x300)
    rig.put("PS01:RESET", 1)
    rig.boards["PS01"].converter.door_open = False
    rig.run(0.2)
    refused(rig, "PS01:ON", 1, "interlock")
    rig.put("PS01:RESET", 1)
    rig.put("PS01:ON", 1)
    rig.run(0.1)
    follow(rig, "PS01", "On")


def test_local_refuses_remote_orders_but_not_reads_or_the_interlock():
    rig = Rig("PS01", "STOPPER")
    rig.open_stopper()
    with pytest.raises(Rejected):
        rig.boards["PS01"].panel("I_SP", 50)
    for board in rig.boards.values():
        board.set_local(True)
    refused(rig, "PS01:I_SP", 1, "local")
    with pytest.raises(Rejected, match="local"):
        rig.order("PS01", write_order(SRAM.start, b"x"))
    rig.boards["PS01"].panel("I_SP", 50)
    assert rig.order("PS01", read_order(1, 1)) == b"\1"
    rig.put("STOPPER:PERMIT", 0)
    rig.run(0.1)
    assert (rig["PS01:I_SP"], rig["STOPPER:OPEN_RB"]) == (50, 0)


@pytest.mark.parametrize("motor", ["DRV1:M1:", "DRV1:M3:"])
def test_motor_speed_stop_and_limits(motor):
    rig = Rig("DRV1")
    rig.put(motor + "SPEED_SP", 10)
    rig.put(motor + "POS_SP", 80)
    assert rig[motor + "MOVING"]
    rig.run(1)
    rig.put(motor + "STOP", 1)
    rig.run(1)
    assert rig[motor + "POS_RB"] == pytest.approx(60, abs=0.03) == rig[motor + "POS_SP"]
    for target, position, limit in ((104, 100, 2), (99.5, 99.5, 0), (-3, 0, 1)):
        rig.put(motor + "POS_SP", target)
        rig.until(lambda: not rig[motor + "MOVING"], speed=10)
        assert (rig[motor + "POS_RB"], rig[motor + "LIMIT"]) == (pytest.approx(position, abs=0.04), limit)
        assert not rig[motor + "UNSTABLE"]
    assert rig["DRV1:M2:POS_RB"] == 50


def test_pulses_miss_a_jam_that_a_potentiometer_sees():
    rig = Rig("DRV1")
    carriages = [axis.carriage for axis in rig.boards["DRV1"].axes.values()]
    carriages[0].jammed = carriages[2].jammed = True
    carriages[3].slip()
    for motor in ("M1", "M3"):
        rig.put(f"DRV1:{motor}:POS_SP", 55)
    rig.run(2)
    assert [round(rig[f"DRV1:M{n}:POS_RB"]) for n in (1, 3, 4)] == [55, 50, 48]
    assert [rig[f"DRV1:M{n}:UNSTABLE"] for n in (1, 3, 4)] == [0, 1, 1]
    carriages[0].jammed = False
    rig.put("DRV1:M1:POS_SP", -5)
    rig.put("DRV1:M4:POS_SP", 50)
    rig.run(2, speed=10)
    assert (rig["DRV1:M1:POS_RB"], rig["DRV1:M1:LIMIT"], rig["DRV1:M4:UNSTABLE"]) == (0, 1, 0)


def test_a_jaw_on_the_axis_takes_half_the_beam_at_any_gain():
    rig = Rig("SLIT1", "BCM1", "STOPPER")
    rig.put("SLIT1:M2:POS_SP", 0)
    rig.run(3)
    assert rig["BCM1:MUX1:CH2"] == pytest.approx(0, abs=1)
    rig.open_stopper()
    assert (rig["BCM1:MUX1:CH1"], rig["BCM1:MUX1:CH2"]) == pytest.approx((0, 500), abs=2)
    rig.put("BCM1:MUX1:GAIN_SP", 1)
    assert rig["BCM1:MUX1:CH2"] == pytest.approx(500, abs=2)
    rig.run(0.1)
    assert rig["BCM1:MUX1:CH2"] == pytest.approx(500, abs=2) and not rig.images["BCM1"].overrange
    rig.put("BCM1:MUX1:GAIN_SP", 2)
    rig.run(0.1)
    assert rig["BCM1:MUX1:CH2"] == 327.67 and rig.images["BCM1"].overrange == {"MUX1:CH2"}


@pytest.mark.parametrize("speed", [1, 1000])
def test_profile_scan_finds_the_beam(speed):
    rig = Rig("PROF1")
    rig.tree.beam.offset = 3
    rig.put("PROF1:START_SP", 5)
    rig.put("PROF1:SCAN", 1)
    refused(rig, "PROF1:SCAN", 1, "mode or state")
    states, _ = follow(rig, "PROF1", "Idle", speed=speed)
    assert states == ["Moving", "Scanning", "Returning", "Idle"]
    assert (rig["PROF1:SCANS"], rig["PROF1:POINTS_RB"], rig["PROF1:POS_RB"]) == (1, 200, 0)
    data = b"".join(rig.order("PROF1", read_order(SRAM.start + start, 80)) for start in range(0, 1600, 80))
    positions, currents = np.frombuffer(data, ">i4").reshape(-1, 2).T / 1000
    assert positions == pytest.approx(np.linspace(5, 40, 200), abs=0.003)
    assert moments(positions, currents) == pytest.approx((23, 2), abs=0.03)
    assert moments(positions, 0 * currents) is None


def test_probe_modes():
    rig = Rig("PROBE")
    refused(rig, "PROBE:POS_SP", 30, "mode")
    rig.put("PROBE:SCAN", 1)
    rig.run(1)
    refused(rig, "PROBE:MODE", 1, "mode")
    rig.put("PROBE:STOP", 1)
    rig.put("PROBE:MODE", 1)
    refused(rig, "PROBE:SCAN", 1, "mode")
    rig.put("PROBE:POS_SP", 30)  # the last turn
    follow(rig, "PROBE", "Idle")
    assert (rig["PROBE:POS_RB"], rig["PROBE:SCANS"]) == (30, 0)
    assert rig["PROBE:CURRENT"] == pytest.approx(99.7, abs=0.2)


@pytest.mark.parametrize("speed", [10, 1000])
def test_vacuum_sequences(speed):
    rig = Rig("VAC1")
    rig.put("VAC1:PUMP", 0)
    states, rows = follow(rig, "VAC1", "Stopped", "VALVE_RB", "DO", speed=speed)
    assert states == ["Stopping", "Stopped"]
    assert [do for do, _ in groupby(row[1] for row in rows)] == [3, 1, 0]  # valve, then turbo, then roughing
    rig.run(1, 1000)
    assert rig["VAC1:PRES"] > 100 and not rig["VAC1:FAULTS"]
    rig.put("VAC1:PUMP", 1)
    refused(rig, "VAC1:VALVE", 1, "interlock")
    assert follow(rig, "VAC1", "Running", speed=speed)[0] == ["Roughing", "Spinning up", "Running"]
    rig.put("VAC1:VALVE", 1)
    rig.run(0.2)
    assert rig["VAC1:VALVE_RB"] and not rig["VAC1:FAULTS"]


def test_vacuum_faults_latch_and_close_the_valve():
    rig = Rig("VAC1", "VAC2")
    rig.boards["VAC1"].sector.leaking = rig.boards["VAC2"].sector.pump_failed = True
    rig.run(3)
    rig.boards["VAC1"].sector.leaking = False
    rig.run(2, 10)
    assert [rig[f"VAC1:{name}"] for name in ("FAULTS", "VALVE_RB", "PUMP", "RELAY")] == [1, 0, 1, 1]
    assert [rig[f"VAC2:{name}"] for name in ("FAULTS", "VALVE_RB", "PUMP")] == [2, 0, 0]
    refused(rig, "VAC2:PUMP", 1, "interlock")
    refused(rig, "VAC1:VALVE", 1, "interlock")
    rig.put("VAC1:RESET", 1)
    rig.put("VAC1:VALVE", 1)


@pytest.mark.parametrize(("fault", "bits"), [("blocked", 0x01), ("chiller_failed", 0xF0)])
def test_cooling_latches(fault, bits):
    rig = Rig("COOL1")
    setattr(rig.boards["COOL1"].loop, fault, True)
    rig.run(2, 10)
    assert (rig["COOL1:FAULTS"], rig["COOL1:RELAY"]) == (bits, 0)
    assert rig["COOL1:C1:FLOW"] < 30 or rig["COOL1:C1:TEMP"] > 50
    setattr(rig.boards["COOL1"].loop, fault, False)
    rig.run(2, 10)
    assert (rig["COOL1:FAULTS"], rig["COOL1:RELAY"]) == (bits, 1)
    rig.put("COOL1:RESET", 1)
    assert rig["COOL1:FAULTS"] == 0


def test_hard_wired_interlocks_need_neither_the_host_nor_the_firmware():
    rig = Rig("PS01", "PS18", "HV1", "VAC2", "COOL1", "COOL2", "STOPPER")
    rig.open_stopper()
    rig.boards["COOL1"].loop.blocked = rig.boards["VAC2"].sector.leaking = True
    for board in rig.boards.values():
        board.elapsed = 5
        board.wire()
    assert [rig.boards[name].converter.closed for name in ("PS01", "HV1", "PS18")] == [False, False, True]
    assert not rig.boards["VAC2"].sector.valve_open and not rig.tree.beam.shutter.is_open


def test_the_stopper_needs_a_running_permit():
    rig = Rig("STOPPER")
    refused(rig, "STOPPER:OPEN", 1, "interlock")
    rig.open_stopper()
    rig.put("STOPPER:PERMIT", 500)
    rig.run(0.5)
    assert rig["STOPPER:OPEN_RB"]
    rig.run(0.2)
    assert (rig["STOPPER:OPEN_RB"], rig["STOPPER:OPEN"], rig["STOPPER:CLOSED_BY"]) == (0, 0, 3)
    rig.put("STOPPER:PERMIT", 500)
    rig.run(0.2)
    assert not rig["STOPPER:OPEN_RB"]
