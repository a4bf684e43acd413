import math
import random
import time

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers.camac.client import Camac
from drivers.camac.simulator.rf_crate import RfCrate
from drivers.camac.simulator.serial_driver import SerialDriver
from drivers.plant.clock import PlantClock
from drivers.plant.rf.cavity import GOOD
from drivers.plant.rf.unit import RfUnit
from iocs.rf.config import Logs, RfConfig
from iocs.rf.crate import UnitCrate
from iocs.rf.logfiles import FULL_LOG, RUN_LOG, BadLog, read_log
from iocs.rf.loggers import UnitLog
from iocs.rf.store import LastInterlock, Saved, Store
from iocs.rf.terms import Memory, State
from iocs.rf.writer import Writer
from iocs.subsystem_ioc import SubsystemIoc

# Version 1, as users have it on their disks.
HEADER = (
    "time,unit,state,trips,power_kw,reference_mv,"
    "cav1_pressure_torr,cav2_pressure_torr,cav3_pressure_torr,cav4_pressure_torr,format\n"
)
LINE = "2026-01-01T00:00:00.250Z,U01,Holding,3,800.32,14.145,1e-07,,2e-08,3e-08,run_log/1\n"
STATE = """{"version":1,"state":"RECOVERING","started":5.0,"trips":4,"run_trips":2,"recent_trips":[7.5],
"restart_level":980,"armed":false,"latched":16,"last_interlock":[7.5,16,16]}"""


@pytest.fixture
async def logger(tmp_path):
    crate = RfCrate(RfUnit([GOOD] * 4, random.Random(1)), PlantClock(), random.Random(1), time.monotonic())
    driver = SerialDriver({1: crate}, timing=False)
    async with driver.serving(("127.0.0.1", 0)) as address, Camac(address, timeout=20) as camac:
        writer = Writer(tmp_path, lambda fault: None)
        yield UnitLog("U01", UnitCrate(camac, 1), writer, Logs(trip_dumps=2)), writer, crate


async def test_the_ring_keeps_the_last_600_records(logger, tmp_path):
    log, _, crate = logger
    for number in range(610):
        log.restored(Memory(trips=number))
        await log.fast()
    crate.unit.burst(2, 1e-3)
    dump = pd.read_csv(tmp_path / await log.dump(trip=True), parse_dates=["time"])
    assert list(dump.trips) == [*range(11, 610), 609]
    assert list(dump.intl_cav3_vacuum[-2:]) == [0, 1] and dump.hv_on.all()
    assert len(dump.loc[:, "cav1_pressure_torr":"cav4_window_c"].columns) == 30
    assert dump.time.is_monotonic_increasing


async def test_only_old_trip_dumps_are_removed(logger, tmp_path, monkeypatch):
    log, paths = logger[0], []
    for second, trip in enumerate((False, True, True, True)):
        monkeypatch.setattr("iocs.rf.loggers.clock.time", lambda second=second: 1e9 + second)
        paths.append(tmp_path / await log.dump(trip=trip))
    assert [path.exists() for path in paths] == [True, False, True, True]


async def test_full_log_has_130_values_and_blanks_for_what_is_missing(logger, tmp_path):
    log, writer, crate = logger
    for crate.pulled, crate.dead in ((None, False), (2, False), (None, True)):
        await log.full()
    await writer.flush()
    table = pd.concat(map(pd.read_csv, sorted(tmp_path.glob("full_log/*.csv"))))
    assert list(table.loc[:, "cav1_pressure_torr":"crate_supply_v"].count(axis=1)) == [130, 114, 0]
    assert table.kly_voltage_kv.iloc[0] == pytest.approx(85, abs=0.2)


def test_months_are_in_utc():
    assert [FULL_LOG.monthly(1767225600 + step).name for step in (-1, 0)] == ["2025-12.csv", "2026-01.csv"]


def test_version_1_is_what_is_written():
    cells = ["Holding", 3, 800.3241, 14.145, 1e-7, math.nan, 2e-8, 3e-8]
    assert RUN_LOG.header + RUN_LOG.line(1767225600.25, "U01", cells) == HEADER + LINE


async def test_a_line_cut_short_anywhere_costs_only_itself(tmp_path):
    writer, path = Writer(tmp_path, lambda fault: None), tmp_path / "cut.csv"
    for cut in range(0, len(HEADER + LINE) - 1, 3):
        path.write_text((HEADER + LINE)[:cut])
        writer.add(path, HEADER, LINE)
        await writer.flush()
        assert [row.number("power_kw") for row in read_log(path)] == [800.32]


async def test_lines_wait_while_the_disk_refuses_them(tmp_path):
    faults, blocker = [], tmp_path / "rf"
    blocker.touch()
    writer = Writer(blocker, faults.append)
    for line in ("1\n", "2\n"):
        writer.add(FULL_LOG.monthly(0), "n\n", line)
        await writer.flush()
    blocker.unlink()
    await writer.flush()
    assert faults == ["Not a directory", "Not a directory", ""]
    assert (blocker / "full_log" / "1970-01.csv").read_text() == "n\n1\n2\n"


@given(st.integers(0, len(HEADER + LINE)), st.binary(max_size=4))
def test_a_damaged_log_is_read_or_refused_by_name(tmp_path_factory, at, damage):
    path, good = tmp_path_factory.getbasetemp() / "damaged.csv", (HEADER + LINE).encode()
    path.write_bytes(good[:at] + damage + good[at + 1 :])
    try:
        assert len([row.number("power_kw") for row in read_log(path)]) <= 1
    except BadLog as error:
        assert str(error).startswith(str(path))


def store(folder, name):
    return Store(SubsystemIoc("RF", folder).state_file(name, {"": "crate 1"}))


def test_a_saved_run_of_version_1(tmp_path):
    (tmp_path / "old.json").write_text(STATE)
    saved = Saved(Memory(State.RECOVERING, 5.0, 4, 2, (7.5,), 980, False, 16), LastInterlock(7.5, 16, 16))
    assert store(tmp_path, "old").load() == saved
    assert "crate 1" in (tmp_path / "old.json").read_text()
    for state in State:
        store(tmp_path, "new").save(saved._replace(memory=saved.memory._replace(state=state)))
        assert store(tmp_path, "new").load().memory.state is state


@pytest.mark.parametrize(
    "text",
    ["", "[" * 10_000, STATE.replace(":1,", ":2,"), STATE.replace("980", "-1"), STATE.replace("5.0", "1e30")],
)
def test_an_unreadable_run_is_kept_aside(tmp_path, text):
    (tmp_path / "U01.json").write_text(text)
    assert store(tmp_path, "U01").load() == Saved()
    assert [path.read_text() for path in tmp_path.glob("*.damaged-1")] == [text]


@pytest.mark.parametrize(
    ("nodes", "reason"),
    [
        ({"A": {"units": [1]}, "B": {"units": [1]}}, "unit 1 is listed 2 times"),
        ({"U01": {"units": [1]}}, "called U01"),
    ],
)
def test_nodes_that_clash_are_refused(nodes, reason):
    with pytest.raises(ValidationError, match=reason):
        RfConfig(nodes=nodes)
