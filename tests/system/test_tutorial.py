"""The tutorial of docs/writing-an-ioc.md: its code as printed, and its commands with base's caget and caput."""

import re
import sys

from tests.support.base import caget, caput
from tests.support.network import free_port
from tests.support.side_by_side import ROOT, ours, started
from tests.support.waiting import wait_for

EXAMPLES = ROOT / "examples" / "tutorial"


def printed(containing):
    page = (ROOT / "docs" / "writing-an-ioc.md").read_text()
    return next(code for code in re.findall(r"```\w*\n(.*?)```", page, re.DOTALL) if containing in code)


def test_from_nothing_to_an_ioc_for_a_tcp_device(tmp_path, ca_port):
    code = printed("async def ask")
    assert code == (EXAMPLES / "supply_ioc.py").read_text()
    assert len([line for line in code.splitlines() if line]) <= 30
    (tmp_path / "supply_ioc.py").write_text(code)
    port = str(free_port())
    device = [sys.executable, EXAMPLES / "supply.py", port]
    command = [sys.executable, "supply_ioc.py", "127.0.0.1", port]
    with started(command, tmp_path, ca_port) as ioc:
        with started(device, tmp_path):
            caput("LAB:PS1:I_SP", 16)
            wait_for(lambda: caget("LAB:PS1:I_RB", "LAB:PS1:I_RB.SEVR").split() == ["16", "MINOR"])
            assert "failed" in caput("LAB:PS1:I_SP", 99)
            assert caget("LAB:PS1:I_SP") == "16"
        wait_for(lambda: caget("LAB:PS1:I_RB.SEVR", "LAB:PS1:I_RB.STAT").split() == ["INVALID", "COMM"])
        ioc.terminate()
        assert ioc.wait(30) == 0
        assert "Traceback" not in ioc.log.read_text()
    with started(command, tmp_path, ca_port), started(device, tmp_path):
        wait_for(
            lambda: (
                caget("LAB:PS1:I_SP", "LAB:PS1:I_RB", "LAB:PS1:I_RB.SEVR").split() == ["16", "0", "NO_ALARM"]
            )
        )


def test_device_support_under_a_database(tmp_path, ca_port):
    (tmp_path / "support.py").write_text(printed("def setup(ioc"))
    (tmp_path / "site.db").write_text(printed('field(DTYP, "File")'))
    (tmp_path / "level.txt").write_text("21.5\n")
    with ours(tmp_path, "--python", "support.py", "-d", "site.db", port=ca_port):
        wait_for(lambda: caget("LAB:LEVEL", "LAB:DOUBLED").split() == ["21.5", "43"])
