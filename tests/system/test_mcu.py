"""The built-in motors, driven by unmodified clients."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.base import caget, caput
from tests.support.facility import running_facility
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]  # from where the scripts import the waiter

OPHYD = """
from ophyd import EpicsMotor
from ophyd.utils import LimitError
from tests.support.waiting import wait_for

motor = EpicsMotor("LI:MCU02:M01", name="motor")
motor.wait_for_connection(all_signals=True, timeout=30)
assert (motor.egu, motor.limits, motor.precision) == ("mm", (-25, 25), 3)
for _ in range(2):
    assert motor.move(1.5).success and motor.position == 1.5

motor.velocity.put(0.2, wait=True)
status = motor.move(25, wait=False)
wait_for(lambda: motor.position > 1.5)
motor.stop()
status.wait()
assert 1.5 < motor.position < 25
assert motor.user_setpoint.get() == motor.position

assert motor.home("reverse").success and motor.position == 0

motor.set_current_position(100)
wait_for(lambda: motor.position == 100 and motor.limits == (75, 125))
try:
    motor.move(0)
except LimitError:
    print("passed")
"""

OPHYD_ASYNC = """
import asyncio
from ophyd_async.core import wait_for_value
from ophyd_async.epics.motor import Motor

async def main():
    motors = [Motor(f"LI:MCU03:M{axis:02}", name=f"m{axis}") for axis in range(1, 13)]
    await asyncio.gather(*(motor.connect(timeout=30) for motor in motors))
    await asyncio.gather(*(motor.set(number / 4) for number, motor in enumerate(motors)))
    assert [await motor.user_readback.get_value() for motor in motors] == [number / 4 for number in range(12)]

    motor = motors[0]
    await motor.velocity.set(0.2)
    status = motor.set(25)
    await wait_for_value(motor.user_readback, lambda position: position > 0, timeout=30)
    await motor.stop(success=True)
    await asyncio.wait([status.task])
    await wait_for_value(motor.motor_done_move, 1, timeout=30)
    location = await motor.locate()
    assert 0 < location["readback"] == location["setpoint"] < 25
    print("passed")

asyncio.run(main())
"""

PYEPICS = """
import epics

motor = epics.Motor("LI:MCU01:M01", timeout=30)
fresh = lambda field: motor.PV(field).get(use_monitor=False)
assert (motor.description, motor.units) == ("ECS phase shifter", "deg")
assert motor.move(2.5, wait=True) == 0 and fresh("RBV") == 2.5
assert motor.move(-1000, raw=True, wait=True) == 0 and fresh("RBV") == -0.5
assert motor.tweak(wait=True) == 0 and fresh("RBV") == 0.5
motor.set_position(10)
assert (fresh("RBV"), fresh("DRBV")) == (10, 0.5)
motor.move(500, wait=True, ignore_limits=True)
assert (fresh("LVIO"), fresh("RBV")) == (1, 10)
print("passed")
"""


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("mcu"), only="mcu") as facility:
        yield facility


@pytest.mark.parametrize("script", [OPHYD, OPHYD_ASYNC, PYEPICS], ids=["ophyd", "ophyd-async", "pyepics"])
def test_a_client_library_drives_an_axis(facility, script):
    environment = facility.env | {"PATH": "/usr/bin:/bin"}  # without caRepeater, which would outlive the test
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True, timeout=150
    )
    assert "passed" in run.stdout.split(), run.stderr


def test_positions_and_settings_are_unchanged_by_killing_the_ioc(facility):
    motor, env = "LI:MCU20:M12", facility.env
    for field, value in [("VELO", 15), ("VAL", 1.2344), ("DIR", "Neg"), ("HLM", 9), ("OFF", 3)]:
        caput(f"{motor}.{field}", value, env=env)
    caput("LI:MCU20:OUT1_SP", 5, env=env)
    saved = facility.data / "autosave" / "mcu.sav"
    wait_for(lambda: f"{motor}.OFF 3" in saved.read_text())
    facility.kill("mcu")
    expected = {
        "VAL": "1.7656",
        "RBV": "1.766",
        "RMP": "1234",
        "DIR": "Neg",
        "HLM": "9.5312",
        "VELO": "15",
        "DMOV": "1",
    }
    assert caget(*(f"{motor}.{field}" for field in expected), env=env).split() == list(expected.values())
    assert caget(f"{motor}.SEVR", "LI:MCU20:OUT1_SP", env=env).split() == ["NO_ALARM", "5"]
