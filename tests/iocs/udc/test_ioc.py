import random
import re
from functools import partial

import pytest

from drivers.sdlc.secondary import Mode
from drivers.sdlc.simulator.server import TrunkServer
from iocs.udc.config import UdcConfig
from iocs.udc.ioc import build_ioc
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from iocsuite.subsystems.udc import SUBSYSTEM
from iocsuite.subsystems.udc.tree import Tree
from records import PutError, Severity, Status
from tests.support.message_tree import builtin_table
from tests.support.waiting import until


def tree_of(**types):
    stations = {name: {"number": n, "type": type} for n, (name, type) in enumerate(types.items(), 1)}
    return UdcConfig.model_validate({"stations": stations, "stale_after": 0.3})


async def test_a_station_of_another_type_is_neither_believed_nor_ordered(ca_port):
    tree = Tree(tree_of(A="vacuum"), random.Random)
    async with TrunkServer(tree.brancher.carry).serving(("127.0.0.1", 0)) as address:
        ioc = build_ioc(tree_of(A="supply"), address)
        async with ioc.serving():
            await until(lambda: ioc["UDC:TREE:LOG_LAST"].VAL == "A is lost: type code 8, not 1")
            with pytest.raises(PutError, match="not online"):
                await ioc.put("UDC:A:ON", 0)
            assert ioc["UDC:A:I_RB"].SEVR == Severity.INVALID and tree.boards["A"].crg["PUMP"] == 1


async def test_a_disabled_station_is_disconnected_until_enabled(ca_port):
    config = tree_of(A="supply")
    tree = Tree(config, random.Random)
    async with TrunkServer(tree.brancher.carry).serving(("127.0.0.1", 0)) as address:
        ioc = build_ioc(config, address)
        async with ioc.serving():
            await until(lambda: ioc["UDC:A:ONLINE"].VAL)
            await ioc.put("UDC:A:ENABLE", 0)
            await until(lambda: ioc["UDC:A:I_RB"].STAT == Status.DISABLE)
            await until(lambda: tree.boards["A"].link.mode is Mode.DISCONNECTED)
            await ioc.put("UDC:A:ENABLE", 1)
            await until(lambda: ioc["UDC:A:I_RB"].SEVR == Severity.NO_ALARM)


@pytest.mark.parametrize("table", [builtin_table(), {"stations": {"S": {"number": 1, "type": "slit"}}}])
def test_screens_use_only_pvs_and_files_that_exist(table, tmp_path):
    config = UdcConfig.model_validate(table)
    ioc = build_ioc(config, ("127.0.0.1", 1))
    screens = SUBSYSTEM.screens(config, Site(Facility({}, "", tmp_path), tmp_path, ()))
    for screen in screens:
        text = re.sub(
            r"\$\((\w+)\)",
            partial(lambda macros, match: macros.get(match[1], ""), screen.macros),
            screen.xml(),
        )
        names = set(re.findall(r">(UDC:[^<]*)<", text))
        assert names and [name for name in names if name not in ioc] == []
        assert set(re.findall(r"udc\w*\.bob", text)) <= {each.file for each in screens}
        assert screen.body.width <= 1576 and screen.body.height <= 882
