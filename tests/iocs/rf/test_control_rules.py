"""One unit on imperfect hardware, in virtual time. The tests judge by the simulator's true state."""

import contextlib
import re

import pytest

from drivers.camac.highway import Highway
from iocs.rf.terms import State
from iocsuite.subsystems.rf.rules import PERMIT, SIM, RfRules, U
from iocsuite.testing import VirtualFacility
from records import Severity
from records.ca import ChannelError
from records.core import clock


class Rig:
    def __init__(self, facility):
        self.facility, self.wait, self.until = facility, facility.wait, facility.until
        self.crate = facility.hardware["rf.U01"]
        self.unit = self.crate.unit
        facility.put("SIM:SPEED", 0)
        self.until(lambda: self.get("ONLINE") and facility.get("RF:N:PERMIT"))

    def get(self, name):
        return self.facility.get(U + name)

    def put(self, name, value=1):
        self.facility.put(U + name, value)

    def send(self, name, value=1):
        return self.facility.send(U + name, value)

    def sim(self, name, value=1):
        self.facility.put(SIM + name, value)

    def fails(self, name, value, reason):
        with pytest.raises(ChannelError):
            self.put(name, value)
        assert reason in self.log.splitlines()[0] or reason in self.log.splitlines()[1]

    def restart(self):
        self.facility.kill("rf")
        self.wait(0.6)
        self.until(lambda: self.get("ONLINE") and self.facility.get("RF:N:PERMIT"))

    def hold(self):
        """At 9 kW, which is 300 pulses."""
        self.put("COND:HOLD_SP", 3600)
        self.put("COND:START")
        self.until(lambda: self.get("COND:STATE") == State.HOLDING)

    @property
    def level(self):
        return self.crate.level.position(clock.monotonic())

    @property
    def log(self):
        return bytes(self.facility.record(U + "LOG").VAL).decode()


@contextlib.contextmanager
def running(tables=RfRules.tables):
    with VirtualFacility(tables, RfRules().iocs()) as facility:
        yield Rig(facility)
    assert facility.bugs == []


@pytest.fixture
def rig():
    with running() as rig:
        yield rig


@pytest.mark.parametrize("gap", [0, 0.05, 0.15, 0.25, 0.4])
def test_off_wins_over_an_earlier_on(rig, gap):
    rig.put("VREF_SP", 1)
    rig.put("RF_OFF")
    rig.send("RF_ON")
    rig.wait(gap)
    rig.put("RF_OFF")
    for _ in range(30):
        assert not rig.unit.rf_on
        rig.wait(0.1)


def test_a_new_trip_cancels_a_waiting_reset(rig):
    rig.sim("NO_WATER")
    rig.wait(0.5)
    reset = rig.send("RESET")
    rig.wait(0.25)
    rig.sim("BURST")
    rig.sim("NO_WATER", 0)
    rig.wait(3)
    assert reset.error and "RESET superseded" in rig.log and rig.unit.latched & 1


@pytest.mark.parametrize("millivolts", [-10, -1.6, 1.6, 10])
def test_an_offset_and_noise_stop_no_run(rig, millivolts):
    adc = rig.crate.inputs["reference_mv"]
    adc.offset, adc._noise = millivolts / 1000, 0.001
    rig.restart()
    assert rig.get("VREF_RB") == 0
    rig.put("COND:START")
    rig.until(lambda: rig.unit.rf_on, 3)
    rig.sim("BURST")
    rig.until(lambda: rig.get("COND:STATE") == State.HOLDING)
    assert rig.unit.power == pytest.approx(9, abs=0.2) and "readback fault" not in rig.log


def test_a_level_is_exact_when_its_put_completes_and_after_a_restart(rig):
    for megavolts, pulses in ((14, 2800), (1.005, 201), (0, 0), (12, 2400)):
        rig.put("VREF_SP", megavolts)
        assert (rig.level, rig.get("VREF_RB")) == (pulses, pytest.approx(megavolts))
    rig.put("PHASE_SP", 90)
    rig.restart()
    assert [rig.get(name) for name in ("VREF_SP", "PHASE_SP")] == pytest.approx([12, 90])


@pytest.mark.parametrize("losing", [0, 1])
@pytest.mark.parametrize("fault", ["STUCK", "ZERO", "SATURATE"])
def test_a_broken_readback_raises_nothing_far_and_lets_the_level_down(rig, fault, losing):
    rig.put("VREF_SP", 1)
    rig.put("RF_ON")
    rig.wait(4)
    rig.sim(f"VREF:{fault}")
    rig.sim("LOSE_REPLIES", losing)
    for _ in range(5):
        rig.fails("VREF_SP", 1.5, "1.5 MV")
        assert rig.level <= 320
    rig.wait(1)
    assert rig.get("READBACK_FAULT") and rig.get("VREF_RB") is None
    rig.send("VREF_SP", 0.5)
    rig.wait(3)
    assert rig.level <= 120
    rig.send("VREF_SP", 0)
    rig.until(lambda: rig.level == 0, 2)


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize(
    "fault", ["VREF:STUCK", "VREF:ZERO", "VREF:SATURATE", "PWR:ZERO", "PWR:SATURATE", "GAUGE_OFF"]
)
def test_a_run_comes_down_whatever_is_in_doubt(rig, fault, restarted):
    rig.hold()
    rig.sim(fault)
    if restarted:
        rig.restart()
    rig.put("COND:TARGET_SP", 1)
    rig.wait(8)
    assert rig.level <= 115
    assert rig.get("READBACK_FAULT") or rig.get("PRES") is None


def test_table_1_lowers_with_a_dead_readback(rig):
    rig.hold()
    rig.sim("VREF:ZERO")
    for name, torr in (("ACCEPT", 2e-10), ("P1", 3e-10), ("P2", 4e-10), ("P3", 5e-10), ("P4", 6e-10)):
        rig.put(f"COND:{name}_SP", torr)
    rig.until(lambda: rig.level == 0, 8)


def test_the_rf_does_not_go_on_at_a_level_that_a_dead_readback_hides(rig):
    rig.put("VREF_SP", 5)
    rig.sim("VREF:ZERO")
    rig.restart()
    rig.fails("RF_ON", 1, "does not follow")
    rig.put("COND:START")
    rig.until(lambda: rig.get("COND:STATE") == State.PARKED or rig.unit.rf_on, 10)
    assert not rig.unit.rf_on and rig.level == 1000
    rig.sim("VREF:ZERO", 0)
    rig.hold()


@pytest.mark.parametrize("fault", ["IGNORE_ORDERS", "VREF:STUCK", "CRATE_DEAD", "APP_HANG", "CAV1:STUCK"])
def test_a_run_goes_on_after_a_fault(rig, fault):
    rig.put("COND:TARGET_SP", 12)
    rig.put("COND:START")
    rig.until(lambda: rig.level > 50)
    rig.sim(fault)
    rig.wait(7)
    rig.sim(fault, 0)
    rig.until(lambda: rig.get("COND:STATE") == State.HOLDING)
    assert rig.unit.power == pytest.approx(12, abs=0.2)


def test_a_stuck_phase_readback(rig):
    rig.put("PHASE_SP", 9)
    rig.sim("PHASE:STUCK")
    for _ in range(3):
        rig.fails("PHASE_SP", 18, "does not follow")
    assert rig.crate.phase.position(clock.monotonic()) == 200 and rig.get("PHASE_RB") is None
    rig.sim("PHASE:STUCK", 0)
    rig.put("PHASE_SP", -9)
    assert rig.crate.phase.position(clock.monotonic()) == -100


@pytest.mark.parametrize("cause", ["crate", "kill"])
def test_a_setting_that_is_dropped_fails_and_is_logged(rig, cause):
    put = rig.send("VREF_SP", 14)
    rig.wait(1)
    rig.sim("CRATE_DEAD") if cause == "crate" else rig.restart()
    rig.wait(2)
    assert put.error and "14 MV" in rig.log and "dropped" in rig.log


def test_ignored_orders_fail_and_lost_replies_do_not(rig):
    rig.sim("LOSE_REPLIES")
    for name, value in (("VREF_SP", 1), ("PHASE_SP", 9), ("RF_ON", 1)):
        rig.put(name, value)
    assert rig.level == 200 and rig.unit.rf_on
    rig.sim("IGNORE_ORDERS")
    for name, value in (("VREF_SP", 0.5), ("PHASE_SP", 0), ("RF_OFF", 1)):
        with pytest.raises(ChannelError):
            rig.put(name, value)


def test_off_goes_out_while_nothing_can_be_read(rig):
    rig.hold()
    rig.sim("EMPTY")
    rig.until(lambda: not rig.get("ONLINE"))
    rig.fails("RF_OFF", 1, "the crate is lost")
    assert not rig.unit.rf_on


@pytest.mark.parametrize("callback", [True, False])
def test_a_lowered_target_outlives_a_kill(rig, callback):
    rig.hold()
    rig.facility.send(U + "COND:TARGET_SP", 4, callback=callback)
    rig.until(lambda: rig.get("COND:TARGET_SP") == 4, step=0.001)
    rig.restart()
    rig.wait(5)
    assert (rig.get("COND:TARGET_SP"), rig.unit.power) == (4, pytest.approx(4, abs=0.2))


def test_a_recovery_keeps_to_a_lowered_target(rig):
    rig.hold()
    rig.sim("LEAK")
    rig.wait(1)
    rig.put("COND:TARGET_SP", 1)
    rig.sim("LEAK", 0)
    rig.until(lambda: rig.unit.rf_on)
    assert rig.level <= 100


def test_a_run_does_not_move_to_another_crate():
    with running(RfRules.edits[0]) as rig:  # U01 is in the second crate
        rig.hold()
        rig.sim("LEAK")
        rig.wait(1)
        rig.facility.edit(RfRules.tables)
        rig.wait(10)
        assert not rig.facility.hardware["rf.U02"].unit.rf_on
        assert rig.get("COND:STATE") == State.IDLE and rig.facility.get("IOC:RF:STATE_FAULT")


def test_a_lock_out_holds_against_a_group_and_spares_off():
    with running(RfRules.edits[0]) as rig:
        rig.put("COND:START.DISP")
        with pytest.raises(ChannelError, match="U01"):
            rig.facility.put("RF:ALL:COND:START", 1)
        rig.wait(3)
        other = rig.facility.hardware["rf.U02"].unit
        assert other.rf_on and not rig.unit.rf_on
        rig.facility.put("RF:U02:RF_OFF.DISP", 1)
        rig.facility.put("RF:U02:RF_OFF", 1)
        assert not other.rf_on


def test_a_lost_permit_switches_off_and_nothing_restarts(rig):
    rig.hold()
    rig.facility.put(PERMIT, 0)
    rig.until(lambda: not rig.unit.rf_on, 0.2)
    assert rig.facility.record("RF:N:PERMIT").SEVR == Severity.MAJOR
    for name in ("RF_ON", "COND:START"):
        rig.fails(name, 1, PERMIT)
    rig.facility.put(PERMIT, 1)
    rig.restart()
    rig.wait(10)
    assert not rig.unit.rf_on and rig.get("COND:STATE") == State.IDLE
    rig.hold()


def test_a_brief_loss_outlasts_a_dead_crate_and_a_restart(rig):
    rig.hold()
    rig.sim("CRATE_DEAD")
    for value in (0, 1):
        rig.facility.put(PERMIT, value)
    rig.wait(0.1)
    rig.facility.kill("rf")
    rig.wait(5)
    rig.sim("CRATE_DEAD", 0)
    rig.until(lambda: not rig.unit.rf_on, 1)


def test_a_restart_keeps_a_permitted_run_and_ends_any_other(rig):
    rig.hold()
    rig.restart()
    rig.wait(5)
    assert rig.unit.rf_on
    rig.facility.kill("rf")
    rig.facility.suspend("site", 20)
    rig.until(lambda: not rig.unit.rf_on, 4)
    assert rig.get("COND:STATE") == State.IDLE


def test_rf_that_is_switched_on_locally_needs_the_permit_too(rig):
    rig.facility.put(PERMIT, 0)
    rig.wait(2)
    rig.unit.rf_on = True
    rig.until(lambda: not rig.unit.rf_on, 0.3)


@pytest.mark.parametrize("channel", ["CAV1", "PWR", "VREF"])
def test_a_restart_does_not_make_a_stuck_reading_good(rig, channel):
    rig.put("COND:TARGET_SP", 100)
    rig.put("COND:START")
    rig.until(lambda: rig.level > 50)
    rig.sim(f"{channel}:STUCK")
    rig.wait(6)
    for _ in range(2):
        level = rig.level
        rig.restart()
        assert rig.get({"CAV1": "PRES", "PWR": "PWR", "VREF": "VREF_RB"}[channel]) is None
        rig.wait(3)
        assert rig.level <= level


def test_a_restart_does_not_make_a_stuck_phase_good(rig):
    rig.put("RF_ON")
    rig.sim("PHASE:STUCK")
    rig.restart()
    assert rig.get("PHASE_RB") is None
    rig.fails("PHASE_SP", 90, "does not follow")
    assert rig.crate.phase.position(clock.monotonic()) == 0


@pytest.mark.parametrize("name", ["RF_ON", "VREF_SP"])
def test_a_lock_out_holds_against_a_run(rig, name):
    rig.put(f"{name}.DISP")
    rig.fails("COND:START", 1, U + name)
    with pytest.raises(ChannelError, match=name):
        rig.facility.put("RF:ALL:COND:START", 1)
    rig.put(f"{name}.DISP", 0)
    rig.put("COND:START")
    rig.until(lambda: rig.level > 50)
    rig.put(f"{name}.DISP")
    rig.wait(0.3)
    level = rig.level
    rig.wait(2)
    assert rig.level == level
    rig.sim("ARC")
    rig.wait(4)
    rig.put(f"{name}.DISP", 0)
    rig.wait(2)
    assert not rig.unit.rf_on and rig.get("COND:STATE") == State.PAUSED


def test_a_run_does_not_reset_against_a_lock_out(rig):
    rig.hold()
    rig.put("RESET.DISP")
    rig.sim("ARC")
    rig.wait(4)
    rig.fails("COND:START", 1, U + "RESET")
    assert rig.unit.latched


def test_the_lock_out_of_a_node_holds_against_the_ring_and_spares_pause(rig):
    for name in ("COND:START", "FAST_LOG:DUMP"):
        rig.facility.put(f"RF:N:{name}.DISP", 1)
        with pytest.raises(ChannelError, match="RF:N:"):
            rig.facility.put(f"RF:ALL:{name}", 1)
    assert rig.get("COND:STATE") == State.IDLE
    rig.put("COND:START")
    for prefix in (U, "RF:N:", "RF:ALL:"):
        rig.facility.put(prefix + "COND:PAUSE.DISP", 1)
    rig.facility.put("RF:ALL:COND:PAUSE", 1)
    assert rig.get("COND:STATE") == State.PAUSED


@pytest.mark.parametrize("name", ["VREF_SP", "COND:TARGET_SP"])
def test_a_level_that_nothing_shows_can_be_lowered(rig, name):
    rig.hold()
    if name == "VREF_SP":
        rig.put("COND:STOP")
    rig.sim("VREF:ZERO")
    rig.sim("PWR:ZERO")
    rig.restart()
    rig.send(name, 1)
    rig.until(lambda: rig.level == 0, 3)
    rig.wait(12)
    assert rig.level == 0 and "the level is unknown" in rig.log


@pytest.mark.parametrize(
    ("name", "text"), [("TARGET", "x"), ("TARGET", "nan"), ("TARGET", "5000"), ("P1", "9e-7"), ("HOLD", "x")]
)
def test_a_wrong_saved_parameter_alarms_and_costs_no_other(rig, name, text):
    rig.put("COND:TARGET_SP", 4)
    rig.put("COND:HOLD_SP", 77)
    rig.facility.kill("rf")
    for path in (rig.facility.data / "autosave").glob("rf.sav*"):
        path.write_text(re.sub(rf"(COND:{name}_SP.VAL) .*", rf"\1 {text}", path.read_text()))
    rig.wait(3)
    assert [rig.get(f"COND:{each}_SP") for each in ("TARGET", "HOLD", "P1")] == [4, 77, 1e-7]
    assert rig.facility.get("IOC:RF:STATE_FAULT") and f"COND:{name}_SP" in rig.log


@pytest.mark.parametrize("order", [PERMIT, U + "RF_OFF", U + "HV_OFF"])
def test_an_ignored_off_alarms_also_after_a_restart(rig, order):
    rig.hold()
    rig.sim("IGNORE_ORDERS")
    rig.facility.send(order, int(order != PERMIT))
    readback = U + ("HV_RB" if "HV" in order else "RF_RB")
    for _ in range(2):
        rig.wait(2)
        assert rig.facility.record(readback).SEVR == Severity.MAJOR and "on against an OFF" in rig.log
        rig.facility.put(PERMIT, 1)
        rig.restart()
    rig.sim("IGNORE_ORDERS", 0)
    rig.put("HV_OFF")
    assert rig.facility.record(readback).SEVR == Severity.NO_ALARM


def test_a_highway_whose_worker_dies_works_again(rig, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Highway, "_count", lambda *_: 1 / 0)
        rig.until(lambda: not rig.get("ONLINE"))
    rig.until(lambda: rig.get("ONLINE"))
    rig.put("RF_ON")
    assert rig.unit.rf_on
    rig.facility.bugs.clear()
