"""Our motor record against traces of the real one: motor R7-4-11-gb43050de on motorMotorSim, over Channel Access.

A step is a put, `past X` (until RBV passes it), `wait SECONDS`, or an observation: `look` and `speeds` at once,
`rest` when the axis has stood still. `turns` are where the dial turned back, relative to where it ended.
Where an axis stops in a trace whose name starts with ~ depends on timing.
"""

import json
from itertools import groupby
from pathlib import Path

import pytest

from iocsuite.testing import VirtualFacility
from records.core.alarm import DBE_VALUE
from records.core.monitor import CallbackMonitor

RECORDED = json.loads(Path(__file__).with_name("motor_module_traces.json").read_text())
M = "LI:U:M01"
TIMING = 0.3  # one status of ours, at 2 mm/s, and the difference in braking
# By trace, the fields in which we are known to differ. The manual gives the reasons.
DIFFERENCES = {
    "tweaks add up during a move": "RCNT",
    "~new target behind": "RCNT",
    "~new target during a jog": "VAL, DVAL, RBV, DRBV, turns",
    "~tweak during a jog that stays held": "JOGF",
    "~jog to the soft limit": "MIP, DMOV events",
    "backlash near a limit": "DIFF",
    "soft limits": "DIFF",
    "a limit that excludes the position": "DIFF",
    "~pause and go": "MIP, RCNT",
    "SPMG Move": "DIFF, MIP",
}
# What the module's motorx*.adl screens and pyepics' Motor connect to.
CLIENT_FIELDS = """
ACCL ATHM BACC BDST BVEL CARD CNEN DCOF DESC DHLM DIFF DIR DLLM DLY DMOV DRBV DTYP DVAL EGU ERES FLNK FOFF
FRAC HHSV HIGH HIHI HLM HLS HLSV HOMF HOMR HOPR HSV HVEL ICOF JAR JOGF JOGR JVEL LDVL LLM LLS LLSV LOLO LOPR
LOW LRLV LRVL LSPG LSV LVAL LVIO MIP MISS MOVN MRES MSTA NAME NTM NTMF OFF OMSL OUT PCOF POST PREC PREM RBV
RCNT RDBD RDBL RDIF REP RHLS RLLS RLV RMP RRBV RRES RTRY RTYP RVAL RVEL S SBAK SBAS SET SMAX SPMG SREV SSET
STAT STOP STUP SUSE SYNC TDIR TWF TWR TWV UEIP UREV URIP VAL VBAS VELO VERS VMAX
"""


@pytest.fixture
def facility():
    with VirtualFacility("[mcu.units.U]\naxis_count = 1") as facility:
        facility.until(lambda: facility.get(M) is not None)
        yield facility


def observe(facility, steps):
    """Yields each observation's step, ours and the real record's."""
    motor, path, dmov = facility.record(M), [0.0], []
    motor.add_monitor("DRBV", CallbackMonitor(DBE_VALUE, lambda: path.append(motor.DRBV)))
    motor.add_monitor("DMOV", CallbackMonitor(DBE_VALUE, lambda: dmov.append(motor.DMOV)))
    for step, *real in steps:
        verb, _, argument = step.partition(" ")
        if verb == "past":
            place = float(argument)
            side = place > motor.RBV
            facility.until(lambda: (place > motor.RBV) != side, step=0.01)  # noqa: B023
        elif verb == "wait":
            facility.wait(float(argument))
        elif not real:
            facility.send(f"{M}.{verb}", float(argument), callback=False)
            facility.wait(0.05)
        else:
            ours, theirs = {}, dict(real[0])
            if verb == "rest":
                facility.wait(10)
                places = [place for place, _ in groupby(path)]
                triples = zip(places, places[1:], places[2:], strict=False)
                ours["turns"] = [b - places[-1] for a, b, c in triples if (b - a) * (c - b) < 0]
                ours["DMOV events"] = [value for value, _ in groupby(dmov)]
                theirs["DMOV events"] = [value for value, _ in groupby(theirs["DMOV events"])]
                del theirs["TDIR"]  # motorMotorSim clears it at rest, and an MCU keeps it
                dmov.clear()
                del path[:-1]
            yield step, ours | {name: getattr(motor, name) for name in theirs.keys() - ours.keys()}, theirs


@pytest.mark.parametrize("name", RECORDED["traces"])
def test_it_does_what_the_real_record_did(facility, name):
    for field, value in RECORDED["setup"].items():
        facility.put(f"{M}.{field}", value)
    differing = {}
    for step, ours, theirs in observe(facility, RECORDED["traces"][name]):
        for field, real in theirs.items():
            is_timed = field in ("VAL", "DVAL", "RBV", "DRBV") or (field == "DIFF" and real != 0)
            is_timed |= field == "turns" and "backlash" not in name
            if ours[field] != pytest.approx(real, abs=TIMING if is_timed and name[0] == "~" else 1e-6):
                differing[field] = f"at {step}: {ours[field]}, not {real}"
    assert differing.keys() == set(DIFFERENCES.get(name, "").split(", ")) - {""}, differing


def test_the_fields_that_clients_use_connect(facility):
    names = [f"{M}.{field}" for field in CLIENT_FIELDS.split()]

    async def read_all():
        return [await facility.client.get(name) for name in names]

    assert len(facility.run(read_all())) == len(names)
