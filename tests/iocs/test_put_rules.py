"""The shared rules for puts and saved state, through Channel Access in virtual time."""

import json
import math
import os

import pytest

from drivers.timing import ticks
from iocs.declare import add_button, add_number, start_put
from iocs.device_status import DeviceStatus
from iocs.meaning import interlock, safe_order
from iocs.operator_log import OperatorLog
from iocs.orders import OrderQueue
from iocs.subsystem_ioc import SubsystemIoc
from iocsuite.testing import VirtualFacility
from records import Ai, Ao, Bi, Bo, Longout, Mbbo, Severity
from records.ca import ChannelError


class Lab:
    wiring = "crate 1"

    def build(self, folder):
        ioc = self.ioc = SubsystemIoc("LAB", folder)
        pvs = ioc.group("X:")
        log = OperatorLog(pvs)
        self.orders, self.sent = OrderQueue(log.note), []
        self.status = DeviceStatus(pvs, "the pump", log, deadline=1)
        self.status.on_loss(lambda reason, status: self.orders.lose_all(reason))
        self.flow = self.status.invalidate_on_loss(pvs.add(Ai, "FLOW"))
        on = add_button(pvs, "ON", "", lambda: self.orders.submit("switch", True, "ON"))
        safe_order(add_button(pvs, "OFF", "", lambda: self.orders.submit("switch", False, "OFF")), 1)
        add_button(pvs, "ALL_ON", "", lambda: start_put(on, 1))
        pvs.add(
            Ao,
            "LEVEL",
            VAL=1,
            DRVH=10,
            EGU="V",
            write=lambda value: self.orders.submit("level", value, f"level {value}"),
        )
        add_number(pvs, "GAIN", "", (0, 1), self.sent.append, VAL=0.5, autosave=True)
        pvs.add(Longout, "COUNT", VAL=0)
        pvs.add(Mbbo, "MODE", states=("A", "B"), VAL=0)
        safe_order(pvs.add(Bo, "VALVE", states=("Shut", "Open"), VAL=1), 0)
        interlock(pvs.add(Bi, "PERMIT", VAL=0))
        ioc.wire("X:", self.wiring)
        self.file = ioc.state_file("run", {"a": self.wiring, "b": "fixed"})
        self.loaded = self.file.load(lambda saved: {key: float(value) for key, value in saved.items()})
        ioc.background(self.status.watched(self.poll))
        ioc.autosave(folder / "lab.sav")
        return ioc

    async def poll(self):
        async for _ in ticks(0.1):
            self.flow.set(1)
            self.status.good()

    def send(self, name, value):
        put = self.facility.send(f"X:{name}", value)
        self.facility.wait(0.01)
        return put

    def text(self, name="X:LOG"):
        return self.ioc[name].VAL.tobytes().decode()

    def restart(self):
        self.facility.kill("lab")
        self.facility.wait(1)


@pytest.fixture
def lab():
    lab = Lab()
    with VirtualFacility(iocs={"lab": lab.build}) as lab.facility:
        lab.facility.connect("X:ON", "X:OFF")
        yield lab
        assert not lab.facility.bugs


def test_a_second_on_does_not_wait_behind_the_first_and_so_overtake_off(lab):
    puts = [lab.facility.send(name, 1) for name in ("X:ON", "X:ON", "X:OFF")]
    lab.facility.wait(1)
    assert [order.value for order in lab.orders] == [False]
    assert ["a later order came: OFF" in put.error for put in puts] == [True, True, False] and not puts[
        2
    ].has_ended
    assert "ON superseded" in lab.text()


def test_a_repeated_order_ends_with_the_first(lab):
    puts = [lab.send("ON", 1), lab.send("ON", 1)]
    lab.orders.get("switch").confirm()
    lab.facility.wait(0.01)
    assert all(put.succeeded for put in puts)


def test_a_record_shows_the_latest_value_that_has_not_failed(lab):
    level = lab.ioc["X:LEVEL"]
    lab.send("LEVEL", 2)
    lab.orders.get("level").confirm()
    for value in (3, 4, 40):
        lab.send("LEVEL", value)
    assert level.VAL == 4
    lab.orders.get("level").refuse("local")
    lab.facility.wait(0.01)
    assert (level.VAL, level.SEVR) == (2, Severity.NO_ALARM)
    lost = lab.send("LEVEL", 5)
    lab.status.lost("no reply")
    lab.facility.wait(0.01)
    assert "no reply" in lost.error and level.SEVR == Severity.INVALID


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("LEVEL", 40, "40 is outside 0 to 10 V"),
        ("LEVEL", math.nan, "nan is outside 0 to 10 V"),
        ("LEVEL", -math.inf, "outside"),
        ("LEVEL", "", "empty text"),
        ("LEVEL.HIHI", math.nan, "finite"),
        ("COUNT", "1e12", "outside"),
        ("MODE", 2, "2 is outside 0 to 1"),
        ("VALVE", 2, "outside"),
    ],
)
def test_a_wrong_value_is_refused_and_logged(lab, name, value, reason):
    before = lab.facility.get(f"X:{name}")
    lab.ioc.channel(f"X:{name}").put_notify(value, (errors := []).append)
    assert reason in errors[0] and reason in lab.text()
    assert lab.facility.get(f"X:{name}") == before and not lab.orders


def test_a_client_may_narrow_a_range_but_not_widen_it(lab):
    lab.facility.put("X:LEVEL.DRVH", 100)
    assert "0 to 10" in lab.send("LEVEL", 40).error
    lab.facility.put("X:LEVEL.DRVH", 0.5)
    assert "0 to 0.5" in lab.send("LEVEL", 2).error
    assert lab.facility.get("X:LEVEL") == 1 and not lab.orders


@pytest.mark.parametrize(
    "field",
    ["PERMIT.DISA", "PERMIT.ZSV", "PERMIT.ONAM", "FLOW.SIMM", "FLOW.SCAN",
     "FLOW.PROC", "OFF.DISV", "OFF.HIGH", "OFF.OMSL", "LEVEL.OROC", "ON.FLNK"],
)  # fmt: skip
def test_fields_that_change_processing_cannot_be_written(lab, field):
    with pytest.raises(ChannelError, match="write"):
        lab.facility.put(f"X:{field}", "1")


def test_a_put_to_an_alarm_limit_is_no_order(lab):
    lab.facility.put("X:GAIN.HIHI", 0.2)
    lab.facility.put("X:GAIN.HHSV", "MAJOR")
    assert (lab.sent, lab.ioc["X:GAIN"].SEVR) == ([], Severity.MAJOR)


def test_a_lock_out_holds_against_a_group_but_not_against_a_safe_order(lab):
    for name in ("ON", "OFF", "VALVE"):
        lab.facility.put(f"X:{name}.DISP", 1)
    lab.send("ALL_ON", 1)
    assert not lab.orders and "DISP" in lab.text()
    lab.send("OFF", 1)
    assert len(lab.orders) == 1
    assert lab.send("VALVE", "Shut").succeeded and lab.send("VALVE", "Open").error


@pytest.mark.parametrize(
    ("upset", "seconds"), [(lambda f: f.stall("lab", 5), 1.15), (lambda f: f.crash("lab"), 0.15)]
)
def test_a_poll_that_hangs_or_dies_leaves_nothing_valid(lab, upset, seconds):
    put = lab.send("ON", 1)
    upset(lab.facility)
    lab.facility.wait(seconds)
    assert (lab.facility.get("X:FLOW"), lab.facility.get("X:ONLINE"), bool(put.error)) == (None, 0, True)
    lab.facility.until(lambda: lab.facility.get("X:FLOW"))


def test_a_confirmed_setting_outlives_a_kill_but_not_a_change_of_wiring(lab):
    lab.facility.put("X:GAIN", 0.25)
    lab.file.save({"a": 1, "b": 2})
    lab.restart()
    assert (lab.facility.get("X:GAIN"), lab.loaded, lab.facility.get("IOC:LAB:STATE_FAULT")) == (
        0.25,
        {"a": 1, "b": 2},
        0,
    )
    lab.wiring = "crate 2"
    lab.restart()
    assert (lab.facility.get("X:GAIN"), lab.loaded, lab.facility.get("IOC:LAB:STATE_FAULT")) == (
        0.5,
        {"b": 2},
        1,
    )
    assert json.loads(lab.file.path.with_name("run.json.rewired-1").read_text())["a"] == 1
    lab.restart()
    assert (lab.facility.get("X:GAIN"), lab.loaded, lab.facility.get("IOC:LAB:STATE_FAULT")) == (
        0.5,
        {"b": 2},
        0,
    )


@pytest.mark.parametrize(
    "content", [b"", b'{"version": 1, "a"', b"[]", b'{"version": 1, "a": "x"}', b"\xff\0", b"[" * 100_000]
)
def test_a_damaged_state_file_is_set_aside_with_an_alarm(lab, content):
    lab.file.path.write_bytes(content)
    lab.restart()
    assert lab.loaded == {} and lab.ioc["IOC:LAB:STATE_FAULT"].SEVR == Severity.MAJOR
    assert "run.json is damaged" in lab.text("IOC:LAB:STATE_MSG")
    assert lab.file.path.with_name("run.json.damaged-1").read_bytes() == content
    lab.facility.put("IOC:LAB:STATE_ACK", 1)
    assert lab.facility.get("IOC:LAB:STATE_FAULT") == 0


def test_a_file_of_the_first_release_is_taken_as_it_is(lab):
    lab.file.path.write_text('{\n "version": 1,\n "a": 3\n}')
    lab.restart()
    assert lab.loaded == {"a": 3}


def test_a_full_disk_alarms_and_stops_no_put(lab, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        lab.facility.put("X:GAIN", 0.1)
        assert "No space left" in lab.text("IOC:LAB:STATE_MSG")
    lab.facility.until(lambda: lab.facility.get("IOC:LAB:STATE_FAULT") == 0)


def test_lock_outs_and_narrowed_limits_outlive_a_kill(lab):
    assert lab.send("ON.DISP", 1).succeeded and lab.send("LEVEL.DRVH", 5).succeeded
    lab.restart()
    assert "DISP" in lab.send("ON", 1).error and "outside 0 to 5" in lab.send("LEVEL", 6).error
    assert lab.send("ON.DISP", 0).succeeded
    lab.restart()
    assert (lab.ioc["X:ON"].DISP, lab.ioc["X:LEVEL"].DRVH) == (0, 5)


def test_after_a_rewiring_a_lock_out_holds_and_a_limit_is_reported_gone(lab):
    assert lab.send("ON.DISP", 1).succeeded and lab.send("LEVEL.DRVL", 0.5).succeeded
    lab.wiring = "crate 2"
    lab.restart()
    assert (lab.ioc["X:ON"].DISP, lab.ioc["X:LEVEL"].DRVL) == (1, 0)
    assert "X:LEVEL.DRVL" in lab.text("IOC:LAB:STATE_MSG")


def test_a_limit_cannot_shut_out_a_safe_order(lab):
    safe_order(lab.ioc["X:LEVEL"], 0)
    assert "safe order 0" in lab.send("LEVEL.DRVL", 1).error


def test_proc_presses_only_a_safe_button(lab):
    assert "put 1" in lab.send("ON.PROC", 1).error
    lab.send("OFF.PROC", 1)
    assert [order.text for order in lab.orders] == ["OFF"]


def test_the_last_put_of_a_burst_wins_however_long_it_is(lab):
    lab.facility.connect("X:LEVEL")
    for value in [1, 2] * 600 + [3]:
        lab.facility.send("X:LEVEL", value, callback=False)
    lab.facility.wait(0.01)
    assert lab.orders.get("level").value == lab.ioc["X:LEVEL"].VAL == 3


def test_an_autosaved_value_that_cannot_be_read_raises_the_alarm(lab):
    lab.facility.put("X:GAIN", 0.25)
    lab.facility.kill("lab")
    path = lab.ioc.folder / "lab.sav"
    path.write_text(path.read_text().replace("0.25", "x"))
    lab.facility.wait(1)
    assert lab.ioc["IOC:LAB:STATE_FAULT"].VAL and "X:GAIN.VAL is not restored" in lab.text(
        "IOC:LAB:STATE_MSG"
    )
