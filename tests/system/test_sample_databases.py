"""Real databases of other projects, loaded in base and here, and stepped through the same puts."""

import os
import random
import re
from pathlib import Path

import pytest

from records import Ioc
from records.core import menus
from records.core.convert import LINKS
from tests.support.base import tool
from tests.support.side_by_side import Peer, base, ours
from tests.support.waiting import wait_for

pytestmark = pytest.mark.skipif("IOCSUITE_SAMPLES" not in os.environ, reason="IOCSUITE_SAMPLES is not set")

SENSORS = ",".join(
    f"{name}={name}" for name in ("STAGE1", "SHIELD", "SWITCH", "STAGE2A", "STAGE2B", "INRABAS")
)
MACROS = {
    "circle.db": "user=a",
    "dbExample2.db": "user=b,no=1,scan=1 second",
    "flexCapSensor.db": "P=c:,C=1,OFF=0.5,UMV=2,V=b:ai1",
    "qxbpm.db": "P=d:",
    "save_restoreStatus.db": "P=e:",
    "simulation.db": "",
    "switching.db": "P=f:,MAG=M,PSU_IOC=PSU,PVPREFIX=x:,DISABLE=0",
    "userMbbos10.db": "P=g:",
    "user_parameters.db": "P=h:,INDEX=1",
    "RIKENFE_Kicker_Summary.template": "P=i:,TARGET=K,PV1=1,PV2=2,PV3=3,PV4=4",
    "hifimags_temp.substitutions": f"P=j:,PVPREFIX=x:,{SENSORS}",
}


def script(folder, samples, for_base):
    lines = []
    for name, macros in MACROS.items():
        path, command = samples / name, "dbLoadRecords"
        if name.endswith(".substitutions") and for_base:  # this one is written for msi, at build time
            path = folder / "expanded.db"
            path.write_text(tool("msi", "-I", samples, "-S", samples / name) + "\n")
        elif name.endswith(".substitutions"):
            command = "dbLoadTemplate"
        lines.append(f'{command}("{path}", "{macros}")\n')
    path = folder / f"{for_base}.cmd"
    path.write_text("".join(lines) + "dbLoadRecords still.db\niocInit\n")
    return path


def still(record):
    """Fields that take the clock and chance out of a record, so that the test alone moves it."""
    if record.NAME == "a:circle:tick":  # it closes a loop that never ends
        yield "DISV", 0
    if record.SCAN > menus.IO_INTR:
        yield "SCAN", "Passive"
    for name in ("CALC", "OCAL"):
        if "RNDM" in getattr(record, name, "").upper():
            yield name, re.sub("(?i)RNDM", "0.25", getattr(record, name))
    for name in record.fields:
        if re.fullmatch(r"calcout\.ODLY|bo\.HIGH|seq\.DLY.", f"{record.RTYP}.{name}") and getattr(
            record, name
        ):
            yield name, 0


def test_samples_load_and_run_as_in_base(tmp_path):
    samples = Path(os.environ["IOCSUITE_SAMPLES"]).resolve() / "db"
    ioc = Ioc()
    for name, macros in MACROS.items():
        ioc.load(samples / name, macros)
    changes = [(record.NAME, *change) for record in ioc for change in still(record)]
    (tmp_path / "still.db").write_text(
        "".join('record("*", "{}") {{field({}, "{}")}}\n'.format(*c) for c in changes)
    )
    declared = [
        f"{record.NAME}.{name}{'$' * (field.dbf in LINKS)}"
        for record in ioc
        for name, field in record.fields.items()
        if field.default is not None and getattr(record, name) != field.default
    ]
    outcomes = [f"{record.NAME}.{name}" for record in ioc for name in ("VAL", "STAT", "SEVR")]
    with (
        base(tmp_path, script(tmp_path, samples, for_base=True)) as theirs,
        ours(tmp_path, script(tmp_path, samples, for_base=False)) as mine,
        Peer(theirs.port) as reference,
        Peer(mine.port) as peer,
    ):

        def agree(names):
            differences = {}

            def settled():
                differences.clear()
                for name in names:
                    if repr(expected := reference.get(name)) != repr(found := peer.get(name)):
                        differences[name] = expected, found
                return not differences

            try:
                wait_for(settled)
            finally:
                assert differences == {}

        agree([*outcomes, *declared])
        rng = random.Random(1)
        for _ in range(2):
            for record in rng.sample(list(ioc), len(ioc.records)):
                name = (
                    record.NAME
                    if "OUT" in record.fields and "CALC" not in record.fields
                    else f"{record.NAME}.PROC"
                )
                value = rng.randrange(2)
                assert peer.put(name, value) == reference.put(name, value), name
                agree([f"{record.NAME}.VAL"])
            agree(outcomes)
