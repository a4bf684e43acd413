"""The rules of the control logic, in virtual time and judged by the simulated mechanism."""

import contextlib

import pytest

from drivers.mcu.protocol import Fault, Rejected
from drivers.mcu.simulator.unit import Unit
from iocs.mcu.axis import Axis
from iocsuite.subsystems.mcu.rules import EncoderRules, McuRules
from iocsuite.testing import RuleBroken, VirtualFacility, replay
from records import Severity, Status
from records.ca import ChannelError

TABLES = "[mcu.units.U]\naxis_count = 2"
M = "LI:U:M01"


class Bench(VirtualFacility):
    @property
    def axis(self):
        return self.hardware["mcu.U"].unit.axes[0]

    @property
    def place(self):
        return self.axis.place() / 1000

    @property
    def motor(self):
        return self.iocs["mcu"][M]

    def set(self, **fields):
        for field, value in fields.items():
            self.put(f"{M}.{field}", value)

    def fault(self, name, value=1):
        self.put(f"SIM:LI:U:{name}", value)

    def restart(self):
        self.kill("mcu")
        self.until(lambda: self.get(M) is not None)

    def has_logged(self, text):
        return text in self.iocs["mcu"]["LI:MCU:LOG"].VAL.tobytes().decode()

    def jog_past(self, place):
        put = self.send(f"{M}.JOGF", 1)
        self.until(lambda: self.place > place)
        return put


@pytest.fixture
def bench():
    with Bench(TABLES) as bench:
        bench.until(lambda: bench.get(M) is not None)
        yield bench
        assert not bench.bugs


@contextlib.contextmanager
def failing(reason):
    with pytest.raises(ChannelError, match=reason):
        yield


def test_a_jog_is_ended_and_reported_at_the_next_start(bench):
    bench.jog_past(1)
    bench.restart()
    bench.wait(1)
    assert (bench.axis.status().moving, bench.motor.VAL, bench.motor.SEVR) == (False, bench.place, 0)
    assert bench.place < 4 and bench.has_logged("U:M01 was jogging when the IOC ended")
    bench.send(M, 20)
    bench.until(lambda: bench.place > 5)
    bench.restart()
    bench.until(lambda: bench.place == 20)


def test_a_release_stops_a_jog_even_if_the_state_file_was_damaged(bench):
    bench.jog_past(1)
    (bench.data / "mcu" / "U.json").write_text("")
    bench.restart()
    bench.set(JOGF=0)
    assert (bench.axis.status().moving, bench.get("IOC:MCU:STATE_FAULT")) == (False, 1)


def test_a_jog_does_not_outlast_an_outage(bench):
    jog = bench.jog_past(1)
    bench.fault("HANG")
    bench.until(lambda: jog.error)
    bench.fault("HANG", 0)
    bench.until(lambda: not bench.axis.status().moving, 3)


def test_a_tweak_during_a_jog_counts_from_where_the_axis_stops(bench):
    jog = bench.jog_past(2)
    assert bench.motor.VAL == 0
    bench.set(TWR=1)
    assert 1 < bench.place < 1.5 and "a later order came" in jog.error
    bench.set(TWV=99)
    bench.jog_past(3)
    with failing("outside -25 to 25"):
        bench.set(TWF=1)
    assert (1, bench.place, 1) == (bench.motor.LVIO, bench.motor.VAL, bench.motor.DMOV)


def test_disp_holds_back_no_safe_order(bench):
    for name, value in [(f"{M}.JOGF", 0), (f"{M}.STOP", 1), ("LI:U:STOP", 1), (f"{M}.SPMG", 1)]:
        bench.set(DISP=0)
        bench.jog_past(bench.place + 0.5)
        bench.set(DISP=1)
        bench.put(name, value)
        assert not bench.axis.status().moving
    with failing("DISP"):
        bench.set(SPMG=3)


@pytest.mark.parametrize(
    ("name", "value"),
    [(M, 2), (f"{M}.HOMR", 1), (f"{M}.INSR", 1), (f"{M}.NOMN", 1), (f"{M}.JOGF", 1), (f"{M}.VELO", 3),
     (f"{M}.HLM", 3), ("LI:U:OUT1_SP", 1), ("LI:U:SAVE", 1), (f"{M}:SIGNAL_ENV", [0, 0, 1])],
)  # fmt: skip
def test_an_order_that_is_taken_and_not_acted_on_fails(bench, name, value):
    bench.set(VAL=1, VELO=4)
    bench.fault("IGNORE_ORDERS")
    with failing("did not act"):
        bench.put(name, value)
    bench.wait(1)
    assert bench.has_logged("did not act")
    assert (bench.motor.VAL, bench.motor.VELO, bench.motor.HLM, bench.get("LI:U:OUT1_SP")) == (1, 4, 25, 0)


def test_a_stop_that_is_ignored_fails_and_is_repeated(bench):
    bench.jog_past(1)
    bench.fault("IGNORE_ORDERS")
    with failing("does not stop"):
        bench.set(STOP=1)
    assert bench.motor.SEVR == Severity.MAJOR
    bench.fault("IGNORE_ORDERS", 0)
    bench.until(lambda: not bench.axis.status().moving, 1)


def test_a_move_whose_reply_is_lost_is_not_repeated_after_a_stop(bench, monkeypatch):
    commands, answer = [], Unit.answer
    monkeypatch.setattr(Unit, "answer", lambda *args: commands.append(args[1]) or answer(*args))
    bench.fault("LOSE_REPLIES")
    move = bench.send(M, 20)
    bench.wait(0.5)
    bench.fault("LOSE_REPLIES", 0)
    bench.set(STOP=1)
    assert (commands.count("move_to"), "STOP was put" in move.error, bench.axis.status().moving) == (
        1,
        True,
        False,
    )


def test_a_hung_application_leaves_nothing_valid(bench):
    bench.fault("APP_HANG")
    bench.wait(1.2)
    assert [bench.get(name) for name in (M, f"{M}:POS", "LI:U:IN1", "LI:U:ONLINE")] == [None, None, None, 0]
    bench.fault("APP_HANG", 0)
    bench.until(lambda: bench.get(M) == 0, 2)


def test_an_mcu_without_our_additional_queries_still_runs(bench, monkeypatch):
    def obey(unit, command, arguments, usual=Unit._obey):
        if command in ("life?", "save?"):
            raise Rejected(Fault.COMMAND, "there is no such command")
        return usual(unit, command, arguments)

    monkeypatch.setattr(Unit, "_obey", obey)
    bench.restart()
    bench.set(VAL=2)
    bench.put("LI:U:SAVE", 1)
    assert bench.place == 2 and bench.has_logged("by its own account")


@pytest.mark.parametrize(("fault", "rest"), [("STUCK", 11), ("ZERO", 10)])
def test_a_failed_encoder_does_not_run_the_axis_away(bench, fault, rest):
    bench.set(UEIP=1, VAL=10)
    bench.fault(f"ENCODER:{fault}")
    bench.wait(1.2)
    for target in (11, 12, 0):
        bench.set(VAL=target)
        assert (bench.place, bench.motor.SEVR) == (rest, Severity.MAJOR)
    bench.set(UEIP=0, VAL=0)
    assert bench.place == 0 and bench.has_logged("not 12")


def test_a_lost_position_alarms_through_a_restart_until_the_axis_is_homed_or_set(bench):
    bench.set(VAL=3, SPMG=1)
    held = bench.send(M, 5)
    bench.fault("POWER_OFF")
    bench.until(lambda: held.error)
    bench.fault("POWER_OFF", 0)
    bench.restart()
    bench.set(SPMG=3)
    assert (bench.place, bench.motor.AMSG) == (3, "position lost: home the axis")
    bench.set(FOFF=1, SET=1, VAL=3)
    assert (bench.motor.RBV, bench.motor.SEVR) == (3, 0)


def test_what_was_confirmed_survives_a_kill_but_not_a_change_of_hardware(bench):
    fields = {"SET": 1, "SPMG": 0, "VMAX": 9, "HVEL": 3, "FRAC": 0.5, "OFF": 2}
    bench.set(**fields)
    bench.restart()
    assert {name: getattr(bench.motor, name) for name in fields} == fields
    bench.edit(TABLES + '\naddress = "127.0.0.1:1"')
    bench.wait(2)
    assert (bench.motor.OFF, bench.motor.VMAX, bench.get("IOC:MCU:STATE_FAULT")) == (0, 20, 1)


def test_an_edited_max_speed_replaces_one_that_was_put(bench):
    bench.set(VMAX=9)
    bench.edit(TABLES + "\naxes.M01.max_speed = 12.0")
    bench.wait(2)
    assert bench.motor.VMAX == 12


def test_an_axis_with_no_base_speed_still_homes_at_hvel(bench):
    bench.set(VBAS=0, VAL=4, HVEL=1)
    bench.wait(2)
    start = bench.now
    bench.set(HOMR=1)
    assert (bench.motor.VBAS, bench.place, bench.now - start) == (0, 0, pytest.approx(4, abs=0.3))


def test_a_jog_follows_jar_and_a_new_jvel(bench):
    bench.set(VBAS=0, JVEL=2, JAR=1)
    bench.jog_past(0)
    bench.wait(2)
    assert bench.place == pytest.approx(2, abs=0.1)
    bench.set(JVEL=0.5)
    bench.wait(5)
    assert (pytest.approx(500, abs=20), 1) == (bench.motor.RVEL, bench.motor.JOGF)


def test_backlash_has_its_own_ramp(bench):
    def seconds_to(target):
        start = bench.now
        bench.set(VAL=target)
        return bench.now - start

    bench.set(VBAS=0, BDST=2, BVEL=2)
    quick = seconds_to(2)
    bench.set(BACC=1)
    assert seconds_to(4) - quick == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize(("ntm", "turns_early"), [(1, True), (0, False)])
def test_ntm_decides_whether_a_new_target_cuts_the_move_short(bench, ntm, turns_early):
    bench.set(NTM=ntm)
    bench.send(M, 10)
    bench.until(lambda: bench.place > 1)
    second, places = bench.send(M, 0), []
    bench.until(lambda: places.append(bench.place) or second.succeeded)
    assert (max(places) < 9, bench.place) == (turns_early, 0)


def test_stup_and_the_alarm_limits(bench):
    bench.set(STUP=1, HIHI=2, HHSV=2)
    bench.until(lambda: not bench.motor.STUP, 0.3)
    bench.set(VAL=3)
    assert (bench.motor.SEVR, bench.motor.STAT) == (Severity.MAJOR, Status.HIHI)


def test_an_integer_that_would_wrap_is_refused(bench):
    with failing("outside"):
        bench.set(RVAL=2.0**32)
    assert bench.has_logged("RVAL 4294967296 refused")


def test_a_second_put_callback_does_not_start_after_a_later_stop():
    assert replay(McuRules, f"put {M} 3\nwait 0.15\nput {M} -2\nwait 0.05\nput {M}.STOP 1\nwait 1")


DEAD_ENCODER = f"put SIM:LI:U:ENCODER:STUCK 1\nput {M}.RTRY 0\nput {M} 1\nput {M} -1\nput {M} -1\nwait 0.4"


def test_a_missed_move_is_logged_even_under_the_next_order():
    assert replay(EncoderRules, DEAD_ENCODER, 11)


def test_tests_of_the_encoder_that_are_cut_short_do_not_add_up():
    script = f"put SIM:LI:U:ENCODER:STUCK 1\nput {M} 1\nwait 1\nput {M}.BDST 0.3\nwait 3\n"
    assert replay(EncoderRules, script + f"put {M} 0.5\nwait 0.25\nput {M} 0\nwait 0.25\n" * 8)


def test_nor_do_those_that_a_kill_cuts_short():
    script = f"put {M}.BDST 0.3\nput SIM:LI:U:ENCODER:ZERO 1\nput {M} -1\nwait 3\n"
    assert replay(EncoderRules, script + f"put {M} -1\nwait 0.1\nkill mcu 0\nwait 1\n" * 5)


def test_the_rules_notice_an_encoder_that_is_trusted_blindly(monkeypatch):
    monkeypatch.setattr(Axis, "unproven_slip", 0.0)
    with pytest.raises(RuleBroken, match="run away"):
        replay(EncoderRules, f"put SIM:LI:U:ENCODER:STUCK 1\nput {M} 1\nwait 3")


def test_a_stop_goes_ahead_of_a_burst_of_settings():
    with Bench(TABLES) as bench:
        bench.until(lambda: bench.get(M) is not None)
        bench.connect("LI:U:M02.VELO", f"{M}.STOP")
        bench.send(M, 24)
        bench.until(lambda: bench.place > 2)
        start = bench.place
        for step in range(1000):
            bench.send("LI:U:M02.VELO", 3 + step / 1000, callback=False)
        bench.set(STOP=1)
        assert bench.place - start < 1.5  # the ramp, and one status


def test_a_stop_during_an_outage_outlives_a_restart():
    with Bench(TABLES) as bench:
        bench.until(lambda: bench.get(M) is not None)
        bench.set(VELO=0.5)
        bench.send(M, 24)
        bench.wait(0.5)
        bench.fault("HANG")
        bench.wait(6)
        with pytest.raises(ChannelError):
            bench.set(STOP=1)
        bench.kill("mcu")
        bench.fault("HANG", 0)
        bench.wait(5)
        assert not bench.axis.status().moving
        assert bench.get(M) == pytest.approx(bench.place)
        assert bench.has_logged("M01 had yet to stop when the IOC ended")
        bench.send(M, 6)
        bench.wait(0.5)
        bench.restart()
        bench.until(lambda: bench.place == 6)


def test_a_jog_is_ended_even_if_its_state_file_is_damaged(bench):
    bench.jog_past(1)
    bench.kill("mcu")
    (bench.data / "mcu" / "U.json").write_text("")
    bench.wait(2)
    assert bench.place < 4 and not bench.axis.status().moving and bench.has_logged("is being stopped")


def test_a_motors_lock_out_holds_for_its_conversion(bench):
    bench.set(DISP=1)
    with failing("locked out"):
        bench.put(f"{M}:PHY_CONV", bench.get(f"{M}:PHY_CONV"))
