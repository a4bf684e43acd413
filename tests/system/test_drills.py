"""The shipped drills against the built-in facility."""

import asyncio
from xml.etree import ElementTree

import numpy as np
import pytest

from iocsuite.drills.files import choose
from iocsuite.facility import registry
from tests.support.facility import iocsuite, running_facility

DRILLS = choose([])
DRILLED = sorted({name for entry in DRILLS for name in entry.drill.needs})
# What drills change without writing to it.
STATE = [
    "SIM:FAULTS", "TEL2:STATUS", "RF:U01:VREF_RB", "RF:U01:RF_RB", "RF:U01:INTL:LATCHED", "UDC:STOPPER:OPEN_RB",
    "UDC:ILK:OK", "PRE:DOME:SCOPE_RB", "LI:ST04X:I_OUT", "LI:ST02X:I_OUT", "LI:MCU02:M01.RBV", "LI:MCU02:M01.RMP",
]  # fmt: skip


def test_each_subsystem_with_hardware_has_one():
    simulated = {name for name in registry.names() if registry.load(name).simulate}
    assert {entry.file.parent.name for entry in DRILLS} == simulated | {"feedback"}


@pytest.mark.timeout(400)
async def test_all_pass_together_and_leave_the_facility_as_it_was(tmp_path):
    settings = {step.pv for entry in DRILLS for step in entry.drill.all_steps if step.put and step.restore}
    names = sorted(settings.union(STATE, *(entry.drill.restore for entry in DRILLS)))
    report = tmp_path / "reports" / "drills.xml"
    with running_facility(tmp_path / "data", only=",".join(DRILLED)) as facility:
        async with facility.client() as client:

            async def state():
                readings = await asyncio.gather(*(client.get(name, timeout=60) for name in names))
                return {
                    name: np.round(reading.value, 3) for name, reading in zip(names, readings, strict=True)
                }

            # A starved start may have tripped the interlocks.
            await client.put("UDC:ILK:RESET", 1, timeout=60)
            await client.put("UDC:STOPPER:OPEN", 1, timeout=60)
            await client.put("LI:ST04X:I_SP", -0.2, timeout=60)
            facility.expect("UDC:STOPPER:OPEN_RB", equals=1, within=60)
            before = await state()
            arguments = ("--data", facility.data, "--parallel", "--slack", 10, "--junit", report)
            result = await asyncio.to_thread(iocsuite, "drill", *arguments)
            assert (result.returncode, result.stdout.splitlines()[-1]) == (0, f"{len(DRILLS)} passed"), (
                result.stdout
            )
            facility.expect("UDC:STOPPER:OPEN_RB", equals=1, within=60)
            # The reference generator steps back, so its readback follows the restored setpoint.
            facility.expect("RF:U01:VREF_RB", equals=float(before["RF:U01:VREF_RB"]), within=60)
            assert await state() == before
    cases = ElementTree.parse(report).findall("testsuite/testcase")
    assert [case.get("name") for case in cases] == [entry.name for entry in DRILLS]
