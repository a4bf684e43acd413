from iocs.rf.config import RfConfig
from iocs.rf.ioc import build_ioc
from iocs.rf.terms import State
from records import Severity
from tests.support.network import free_port
from tests.support.waiting import until

SAVED = "# autosave R5.3\nRF:U01:COND:P1_SP.VAL 4e-7\nRF:U02:COND:P1_SP.VAL 4e-8\n<END>\n"


async def test_a_start_with_bad_saved_files_and_no_hardware(tmp_path, ca_port):
    (tmp_path / "rf.sav").write_text(SAVED)
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "U02.json").write_text("{")
    ioc = build_ioc(RfConfig(nodes={"N": {"units": [1, 2]}}), {"N": ("127.0.0.1", free_port())}, tmp_path)
    ioc.autosave(tmp_path / "rf.sav")
    async with ioc.serving():
        await until(lambda: ioc["RF:ALL:LOST"].VAL == 2)
        assert (ioc["RF:U01:COND:P1_SP"].VAL, ioc["RF:U02:COND:P1_SP"].VAL) == (1e-7, 4e-8)
        assert b"saved parameters not used: expected p1 below p2" in bytes(ioc["RF:U01:LOG"].VAL)
        assert b"U02.json is damaged" in bytes(ioc["IOC:RF:STATE_MSG"].VAL)
        assert ioc["RF:U02:COND:STATE"].VAL == State.IDLE
        assert ioc["RF:U01:PWR"].SEVR == Severity.INVALID
