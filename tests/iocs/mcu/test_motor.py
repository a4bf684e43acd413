"""The motor record and its unit's records, with the simulator in the same event loop."""

import asyncio
import contextlib
import math
from functools import partial

import numpy as np
import pytest

from drivers.mcu import client
from drivers.mcu.simulator import server
from iocs.mcu import controller
from iocsuite.facility.file import Facility
from iocsuite.facility.simulation import Simulation
from iocsuite.facility.site import Site
from iocsuite.subsystems.mcu import SUBSYSTEM
from iocsuite.subsystems.mcu.hardware import axis_position
from iocsuite.userio.errors import UserError
from records import Calc, PutError, Severity, Status
from records.core.alarm import DBE_PROPERTY, DBE_VALUE
from records.core.monitor import CallbackMonitor
from tests.support.waiting import until

GOOD = Severity.NO_ALARM, Status.NO_ALARM
LOST = Severity.INVALID, Status.COMM
FAILED = Severity.MAJOR, Status.STATE
DONE, SLIP, PROBLEM, COMM, HOMED = (1 << bit for bit in (1, 6, 9, 12, 14))
SINE_BAR = {"phy_conv": [3, 0, 180 / math.pi, 1e-5], "pulse_conv": [2, 0, 1e5, math.pi / 180]}
UNIT = {"axes": {"M02": {"simulated": {"step": -0.001}}, "M03": {"simulated": SINE_BAR}}}


def alarm(record):
    return record.SEVR, record.STAT


def site_of(tmp_path, unit=UNIT):
    return Site(Facility({"mcu": {"units": {"U": unit}}}, "test", tmp_path), tmp_path, ("mcu",))


def watch(record, field, mask=DBE_VALUE):
    seen = []
    record.add_monitor(field, CallbackMonitor(mask, lambda: seen.append(getattr(record, field))))
    return seen


class Rig:
    """The plant runs a thousand times too fast, or stands still until `advance` lets so many seconds pass."""

    def __init__(self, tmp_path):
        self.site = site_of(tmp_path)
        self.simulation = Simulation(self.site)
        SUBSYSTEM.simulate(self.site.facility.config("mcu"), self.simulation)
        self.true = axis_position(self.simulation, "U", 1)
        self.run()

    def run(self):
        self.simulation.clock.set_speed(1000)

    def advance(self, seconds):
        self.simulation.clock.set_speed(0)
        self.simulation.clock._elapsed += seconds

    async def sim(self, name, value):
        await self.simulation.ioc.put(f"SIM:LI:U:{name}", value)

    @contextlib.asynccontextmanager
    async def running_ioc(self):
        self.ioc = SUBSYSTEM.build_ioc(self.site.facility.config("mcu"), self.site)
        self.motor = self.ioc["LI:U:M01"]
        self.arrivals = self.ioc.group().add(Calc, "ARRIVALS", CALC="VAL+1")
        self.motor.configure(FLNK=self.arrivals)
        async with self.ioc.processing():
            for work in self.ioc.background_work:
                self.ioc.spawn(work())
            await until(lambda: not self.motor.UDF)
            yield self.motor

    async def under_way(self, value, field="VAL"):
        """Start a put-callback, and hold the axis one second into its motion."""
        self.advance(0)
        put = asyncio.create_task(self.motor.put(value, field))
        await until(lambda: self.motor.MOVN)
        before = self.motor.RBV
        self.advance(1)
        await until(lambda: before != self.motor.RBV)
        return put

    async def brake(self, put):
        """Let time pass in steps until a put that stops the axis completes."""
        stop = asyncio.create_task(put)
        await until(lambda: self.motor.axis._halting or stop.done() or not self.motor.axis._aim)
        await asyncio.sleep(0)
        await self.motor.axis.link.send("remote?")  # behind the stop, in the queue
        await until(lambda: not self.motor.axis._halting)
        self.run()
        await stop


@pytest.fixture
async def bare_rig(tmp_path, ca_port, monkeypatch):
    monkeypatch.setattr(server.UnitServer.__init__, "__defaults__", (0.002,))
    monkeypatch.setattr(controller, "IDLE_SECONDS", 0.03)
    monkeypatch.setattr(controller, "_BUSY_SECONDS", 0.005)
    rig = Rig(tmp_path)
    async with rig.simulation.ioc.serving():
        yield rig


@pytest.fixture
async def rig(bare_rig):
    async with bare_rig.running_ioc():
        yield bare_rig


@pytest.mark.parametrize("target", [3.25, 0])
async def test_a_move_posts_dmov_0_then_1_and_completes_on_arrival(rig, target):
    motor, dmov = rig.motor, watch(rig.motor, "DMOV")
    await motor.put(target)
    assert dmov == [0, 1]
    assert (motor.RBV, motor.RMP, motor.RVAL, rig.true()) == (target, target * 1000, target * 1000, target)
    assert (alarm(motor), motor.MSTA & (DONE | HOMED), rig.arrivals.VAL) == (GOOD, DONE | HOMED, 1)
    assert (target, 0) == (rig.ioc["LI:U:M01:POS"].VAL, rig.ioc["LI:MCU:MOVING"].VAL)


async def test_a_put_callback_to_stop_does_not_queue_behind_the_move(rig):
    move = await rig.under_way(20)
    assert (rig.motor.RBV, rig.motor.DMOV, rig.ioc["LI:MCU:MOVING"].VAL, move.done()) == (4.7, 0, 1, False)
    await rig.brake(rig.motor.put(1, "STOP"))
    with pytest.raises(PutError, match="STOP was put"):
        await move
    motor = rig.motor
    assert (motor.VAL, motor.RBV, motor.STOP, motor.DMOV, alarm(motor)) == (5.4, 5.4, 0, 1, GOOD)


async def test_stopping_an_idle_axis_is_no_move(rig):
    await rig.motor.put(1.2344)
    dmov = watch(rig.motor, "DMOV")
    await rig.ioc["LI:MCU:STOP"].put(1)
    assert (dmov, rig.motor.VAL, rig.arrivals.VAL) == ([], 1.2344, 1)


@pytest.mark.parametrize("target", [-3, 22])
async def test_a_new_target_takes_over_within_one_dmov_pulse(rig, target):
    dmov = watch(rig.motor, "DMOV")
    first = await rig.under_way(20)
    second = asyncio.create_task(rig.motor.put(target))
    await until(lambda: target == rig.motor.VAL)
    rig.run()
    with pytest.raises(PutError, match=f"a later order came: M01 move to {target}"):
        await first
    await second
    assert (dmov, rig.true()) == ([0, 1], target)


async def test_pause_keeps_the_target_and_move_goes_there_once(rig):
    motor, move = rig.motor, await rig.under_way(20)
    await rig.brake(motor.put("Pause", "SPMG"))
    await until(lambda: not motor.axis.busy)
    assert (motor.VAL, motor.RBV, motor.DMOV, move.done()) == (20, 5.4, 0, False)
    await motor.put("Move", "SPMG")
    await move
    assert (rig.true(), motor.SPMG) == (20, 1)


async def test_spmg_stop_blocks_moves_until_go(rig):
    await rig.motor.put("Stop", "SPMG")
    move = asyncio.create_task(rig.motor.put(2))
    await until(lambda: not rig.motor.DMOV)
    await rig.ioc["LI:U:M04"].put(20)
    assert rig.true() == 0
    await rig.motor.put("Go", "SPMG")
    await move
    assert rig.true() == 2


async def test_a_target_beyond_a_soft_limit_sets_lvio_and_moves_nothing(rig):
    motor, dmov = rig.motor, watch(rig.motor, "DMOV")
    with pytest.raises(PutError, match="outside -25 to 25 mm"):
        await motor.put(25.001)
    assert (dmov, motor.LVIO, motor.VAL, rig.true()) == ([0, 1], 1, 0, 0)
    await motor.put(25)
    assert (motor.LVIO, rig.true()) == (0, 25)


async def test_a_limit_that_excludes_the_target_stops_the_move(rig):
    move = await rig.under_way(20)
    await rig.brake(rig.motor.put(10, "HLM"))
    with pytest.raises(PutError, match="soft limit"):
        await move
    assert (rig.true(), rig.motor.LVIO) == (5.4, 1)


@pytest.mark.parametrize(
    ("axis", "direction", "raw"), [("M01", "Pos", 1), ("M01", "Neg", 0), ("M02", "Pos", 0)]
)
async def test_the_high_end_switch_is_the_users(rig, axis, direction, raw):
    motor = rig.ioc[f"LI:U:{axis}"]
    await motor.put(direction, "DIR")
    await motor.put(99, "HLM")
    with pytest.raises(PutError, match="end switch"):
        await motor.put(50)
    assert (26, 26, 1, 0, raw, 1 - raw) == (
        motor.VAL,
        motor.RBV,
        motor.HLS,
        motor.LLS,
        motor.RHLS,
        motor.RLLS,
    )
    assert alarm(motor) == (Severity.MINOR, Status.HIGH)
    await motor.put(0)
    assert (motor.HLS, alarm(motor)) == (0, GOOD)


async def test_val_is_posted_before_the_limits_and_dmov_after_the_readback(rig):
    posted = []
    for field in ("DMOV", "HLM", "LLM", "RBV", "VAL"):
        rig.motor.add_monitor(field, CallbackMonitor(DBE_VALUE, partial(posted.append, field)))
    await rig.motor.put(10, "OFF")
    assert posted == ["VAL", "HLM", "LLM", "RBV"]
    await rig.motor.put(11)
    assert posted[-1] == "DMOV"


async def test_offset_and_direction(rig):
    motor = rig.motor
    await motor.put(2)
    await motor.put(5, "DHLM")
    limits = watch(motor, "VAL", DBE_PROPERTY)
    await motor.put(10, "OFF")
    assert (motor.VAL, motor.RBV, motor.LLM, motor.HLM, len(limits)) == (12, 12, -15, 15, 1)
    await motor.put("Neg", "DIR")
    assert (motor.VAL, motor.RBV, motor.OFF, motor.LLM, motor.HLM, rig.true()) == (12, 12, 14, 9, 39, 2)
    await motor.put(15)
    await motor.put(1, "FOF")
    await motor.put("Pos", "DIR")
    assert (motor.VAL, motor.OFF, rig.true()) == (13, 14, -1)


@pytest.mark.parametrize(
    ("foff", "field", "value", "user", "dial"),
    [(0, "VAL", 7, 7, 2), (1, "VAL", 7, 7, 7), (0, "DVAL", 7, 2, 7), (1, "RVAL", 7000, 7, 7)],
)
async def test_set_redefines_the_position_without_motion(rig, foff, field, value, user, dial):
    motor = rig.motor
    await motor.put(2)
    await motor.put(foff, "FOFF")
    await motor.put("Set", "SET")
    readbacks = watch(motor, "RBV")
    await motor.put(value, field)
    assert (motor.VAL, motor.RBV, motor.DRBV, motor.OFF, rig.true()) == (user, user, dial, user - dial, 2)
    assert set(readbacks) <= {user}
    await motor.put(1, "SUSE")
    await motor.put(1, "RLV")
    assert (rig.true(), motor.RLV, alarm(motor)) == (3, 0, GOOD)


async def test_tweaks_dial_and_raw_moves(rig):
    motor = rig.motor
    await motor.put(0.1, "TWV")
    for field, value, expected in [
        ("TWF", 1, 0.1),
        ("TWF", 1, 0.2),
        ("TWR", 1, 0.1),
        ("DVAL", 4, 4),
        ("RVAL", -5, -0.005),
    ]:
        await motor.put(value, field)
        assert (motor.VAL, rig.true(), motor.TWF, motor.TWR) == (expected, expected, 0, 0)


async def test_a_jog_runs_at_its_own_speed_until_released(rig):
    await rig.motor.put(0.5, "JVEL")
    jog = await rig.under_way(1, "JOGR")
    assert (rig.motor.RBV, rig.motor.JOGR) == (-0.5, 1)
    await rig.brake(rig.motor.put(0, "JOGR"))
    await jog
    assert (rig.motor.VAL, rig.motor.JOGR, rig.motor.VELO) == (-0.5, 0, 5)


async def test_the_other_sequences(rig):
    for field, place in [("INSR", 26), ("EXTR", -26), ("NOMN", 0)]:
        await rig.motor.put(1, field)
        assert (rig.true(), rig.motor.VAL, getattr(rig.motor, field), rig.motor.RSLT) == (place, place, 0, 1)


async def test_backlash_is_taken_out_from_one_side(rig):
    await rig.motor.put(0.5, "BDST")
    readbacks = watch(rig.motor, "RBV")
    await rig.motor.put(-3)
    assert (min(readbacks), readbacks[-1], rig.motor.TDIR) == (-3.5, -3, 1)


async def test_a_stall_alarms_and_the_encoder_makes_up_for_it(rig):
    motor = rig.motor
    await rig.sim("STALL", 1)
    await motor.put(2)
    assert (motor.RBV, rig.true(), alarm(motor), motor.MSTA & SLIP) == (2, 0, FAILED, SLIP)
    await motor.put("Yes", "UEIP")
    await motor.put(2, "RTRY")
    await motor.put(1)
    assert (motor.RBV, motor.VAL, motor.MISS, motor.RCNT, alarm(motor)) == (0, 1, 1, 2, FAILED)
    await rig.sim("STALL", 0)
    await motor.put(1)
    assert (motor.RBV, rig.true(), motor.MISS, alarm(motor)) == (1, 1, 0, GOOD)


async def test_a_nonlinear_axis(rig):
    motor = rig.ioc["LI:U:M03"]
    await motor.put(20)
    assert (motor.RMP, motor.VAL, round(motor.RBV, 3)) == (34202, 20, 20)


async def test_conversions_are_chosen_by_pv(rig):
    await rig.motor.put(2)
    for name, numbers in [
        ("PHY_CONV", [0, 0, 0.01]),
        ("ENPHY_CONV", [0, 0, 0.01]),
        ("PULSE_CONV", [0, 0, 100]),
    ]:
        await rig.ioc[f"LI:U:M01:{name}"].put(np.array(numbers))
    await until(
        lambda: (rig.motor.RBV, rig.motor.VAL, rig.motor.MRES, alarm(rig.motor)) == (20, 20, 0.01, GOOD)
    )
    with pytest.raises(PutError, match="no equation 12"):
        await rig.ioc["LI:U:M01:PHY_CONV"].put(np.array([12, 1]))
    assert rig.ioc["LI:U:M01:PHY_CONV"].VAL.tolist() == [0, 0, 0.01, *[0] * 8]


@pytest.mark.parametrize(
    ("field", "value"),
    [("VAL", math.nan), ("VAL", "far"), ("OFF", math.inf), ("VELO", 0),
     ("VELO", 99), ("JVEL", 21), ("S", 101), ("FRAC", 2), ("NTMF", 1), ("CNEN", 0),
     ("ACCL", -1), ("ACCL", 1e3), ("DIR", 2),
     ("SPMG", 9), ("TWV", math.nan), ("MRES", 1)],
)  # fmt: skip
async def test_a_bad_value_is_refused_and_nothing_happens(rig, field, value):
    before, dmov = getattr(rig.motor, field), watch(rig.motor, "DMOV")
    with pytest.raises(PutError):
        await rig.motor.put(value, field)
    await rig.motor.put(1, "PROC")
    assert (getattr(rig.motor, field), dmov, alarm(rig.motor)) == (before, [], GOOD)


async def test_speeds_go_to_the_mcu_and_another_clients_come_back(rig):
    motor = rig.motor
    await asyncio.gather(motor.put(20, "VELO"), motor.put(0.5, "ACCL"))
    with contextlib.closing(client.McuClient(rig.site.address("mcu.U"))) as other:
        assert await other.exchange(("param_set?", 1)) == [[["2000.0", "20000.0", "0.5", "0.5"]]]
        await other.exchange(("param_set", 1, 100, 300, 1, 2), ("move_to", 1, 1.5))
    await until(lambda: (motor.VBAS, motor.VELO, motor.ACCL, motor.VAL, motor.DMOV) == (0.1, 0.3, 1, 1.5, 1))


async def test_local_mode_ends_a_remote_move_locks_out_others_and_is_followed(rig):
    motor, move = rig.motor, await rig.under_way(20)
    await rig.sim("LOCAL", 1)
    rig.run()
    with pytest.raises(PutError, match="stopped at the MCU"):
        await move
    dmov = watch(motor, "DMOV")
    for field in ("VAL", "HOMF", "VELO"):
        with pytest.raises(PutError, match="local mode"):
            await motor.put(1, field)
    assert (dmov, alarm(motor), motor.MSTA & PROBLEM, motor.VAL) == ([0, 1, 0, 1], FAILED, PROBLEM, 5.4)
    assert (rig.ioc["LI:U:REMOTE"].VAL, rig.ioc["LI:MCU:LOCAL"].VAL) == (0, 1)
    rig.advance(0)
    await rig.sim("PANEL:JOG", "Fast -")
    await until(lambda: not motor.DMOV)
    rig.run()
    await until(lambda: motor.DMOV)
    assert (motor.VAL, rig.true()) == (-25, -25)
    await rig.sim("PANEL:TARGET", 3)
    await rig.sim("PANEL:BUTTON", "Move to")
    await until(lambda: motor.VAL == 3)
    await rig.sim("LOCAL", 0)
    await until(lambda: rig.ioc["LI:U:REMOTE"].VAL)
    assert alarm(motor) == GOOD
    with pytest.raises(PutError, match="local mode"):
        await rig.sim("PANEL:BUTTON", "Nominal")


async def test_a_move_rides_out_a_hung_connection(rig):
    move = await rig.under_way(20)
    await rig.sim("HANG", 1)
    await rig.sim("HANG", 0)
    severities = watch(rig.motor, "SEVR")
    rig.run()
    await move
    assert (rig.motor.RBV, severities, rig.ioc["LI:U:ERRORS"].VAL > 0) == (20, [], True)


async def test_a_long_hang_fails_the_move_and_a_stop_is_delivered_afterwards(rig):
    motor, move = rig.motor, await rig.under_way(20)
    await rig.sim("HANG", 1)
    with pytest.raises(PutError, match="no reply"):
        await move
    assert (alarm(motor), alarm(rig.ioc["LI:U:M12:POS"]), motor.MSTA & COMM, motor.DMOV) == (
        LOST,
        LOST,
        COMM,
        1,
    )
    with pytest.raises(PutError, match="no reply"):
        await motor.put(1, "STOP")
    await rig.sim("HANG", 0)
    await until(lambda: alarm(motor) == GOOD and not motor.axis._halting)
    rig.run()
    await until(lambda: motor.DMOV)
    assert (rig.true(), motor.VAL, rig.ioc["LI:MCU:LOST"].VAL) == (5.4, 5.4, 0)


async def test_after_a_power_cut_the_flash_applies_and_homing_restores_the_position(rig):
    motor = rig.motor
    await motor.put(4)
    await motor.put(3, "VELO")
    await rig.ioc["LI:U:SAVE"].put(1)
    await motor.put(1, "VELO")
    await rig.sim("POWER_OFF", 1)
    await until(lambda: alarm(motor) == LOST)
    with pytest.raises(PutError):
        await motor.put(1)
    await rig.sim("POWER_OFF", 0)
    await until(lambda: alarm(motor) == FAILED)
    assert motor.AMSG == "position lost: home the axis"
    assert (motor.RBV, motor.VAL, rig.true(), motor.VELO, motor.MSTA & HOMED) == (0, 0, 4, 3, 0)
    assert alarm(rig.ioc["LI:U:M01:PHY_CONV"]) == alarm(rig.ioc["LI:U:OUT1_SP"]) == GOOD
    await motor.put(1, "HOMR")
    assert (motor.RBV, rig.true(), motor.HOMR, motor.ATHM, motor.MSTA & HOMED) == (0, 0, 0, 1, HOMED)
    assert alarm(motor) == GOOD


async def test_a_new_ioc_takes_over_a_move_under_way(bare_rig):
    async with bare_rig.running_ioc():
        (await bare_rig.under_way(20.0004)).cancel()
    async with bare_rig.running_ioc() as motor:
        assert (motor.VAL, motor.RBV, motor.DMOV) == (20.0004, 4.7, 0)
        bare_rig.run()
        await until(lambda: motor.DMOV)
        assert (motor.VAL, motor.RBV) == (20.0004, 20)


async def test_general_signals(rig):
    await rig.sim("IN2", 0xA05)
    await rig.ioc["LI:U:OUT3_SP"].put(9)
    await until(lambda: (rig.ioc["LI:U:IN2"].VAL, rig.ioc["LI:U:OUT3_RB"].VAL) == (0xA05, 9))
    with pytest.raises(PutError, match="0 to 15"):
        await rig.ioc["LI:U:OUT3_SP"].put(16)


async def test_a_unit_with_too_few_axes_is_lost_with_the_reason(tmp_path, ca_port):
    simulation = Simulation(small := site_of(tmp_path, {"axis_count": 4}))
    SUBSYSTEM.simulate(small.facility.config("mcu"), simulation)
    ioc = SUBSYSTEM.build_ioc(site_of(tmp_path).facility.config("mcu"), small)
    async with simulation.ioc.serving(), ioc.serving():
        await until(lambda: ioc["LI:U:M01"].AMSG == "bad reply: 4 axes, not 12")


def test_an_axis_that_is_not_simulated_is_at_zero(tmp_path):
    site = site_of(tmp_path, {"address": "127.0.0.1:1"})
    for each in (site, Site(Facility({}, "test", tmp_path), tmp_path, ())):
        assert axis_position(Simulation(each), "U", 1)() == 0


def test_damaged_flash_is_named_and_set_aside(tmp_path, caplog):
    Simulation(site_of(tmp_path)).save_memory("mcu.U", 1, {"axes": [{"phy_conv": [77, 1]}]})
    assert axis_position(Simulation(site_of(tmp_path)), "U", 1)() == 0
    assert "mcu.U.json is damaged" in caplog.text
    assert [path.name for path in (tmp_path / "simulator").iterdir()] == ["mcu.U.json.damaged-1"]


@pytest.mark.parametrize(
    ("axis", "problem"),
    [
        ({"description": "é" * 21}, "at most 40 bytes"),
        ({"simulated": {"step": 0}}, "step other than 0"),
        ({"simulated": {"step": 1e-12}}, "pulses/s"),
        ({"simulated": {"phy_conv": [0, 0, 1]}}, "together"),
        ({"simulated": {"phy_conv": [11, 0], "pulse_conv": [0, 1]}}, "no equation 11"),
        ({"simulated": {"end_switches": [1, 2]}}, "either side of the origin"),
    ],
)
def test_a_bad_axis_table_is_explained(tmp_path, axis, problem):
    with pytest.raises(UserError, match=f"M01.*{problem}"):
        site_of(tmp_path, {"axes": {"M01": axis}}).facility.check()
