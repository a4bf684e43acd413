"""The doctor, pointed at loopback servers of our own and of base."""

import asyncio
import contextlib
import os
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocsuite.doctor import probe
from iocsuite.doctor.diagnosis import diagnose
from iocsuite.doctor.facility_index import FacilityIndex
from iocsuite.doctor.settings import ClientEnvironment
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from records import Ai, Ioc
from records.ca import wire
from tests.support.base import base_ioc
from tests.support.facility import iocsuite
from tests.support.network import free_port


@pytest.fixture
def doctor(ca_port, tmp_path):
    facility = Facility({"facility": {"ca_port": 1234}, "telv": {"nodes": {"LAB": {}}}}, "f.toml", tmp_path)
    knowledge = FacilityIndex(
        Site(facility, tmp_path, ("telv",), listing=True), False, ["--facility", "f.toml"]
    )

    async def doctor(name, *expected, **variables):
        """Asks again with a longer timeout, as a user on a busy machine would, until all of `expected` is said."""
        surroundings = ClientEnvironment.read(os.environ | variables)
        for seconds in (0.15, 1, 10):
            (result,) = await diagnose([name], surroundings, knowledge, seconds)
            text = "\n".join([result.verdict, *result.findings])
            if all(part in text for part in expected):
                return result
        pytest.fail(text)

    return doctor


@contextlib.asynccontextmanager
async def serving(*names):
    ioc = Ioc()
    for name in names:
        ioc.group("").add(Ai, name, "", VAL=7)
    async with ioc.serving():
        yield


@pytest.fixture
def database(tmp_path):
    path = tmp_path / "base.db"
    path.write_text('record(ai, "TWIN") { field(VAL, "3") }\nrecord(ai, "OLD") {}')
    return path


async def test_a_good_pv_and_wrong_names(doctor):
    async with serving("GOOD"):
        assert (await doctor("GOOD", "connects to 127.0.0.1:", "as '7'")).healthy
        assert not (await doctor("GOOD.NOPE", "has GOOD, but no field or filter .NOPE")).healthy
        await doctor("$(P)GOOD ", "is not found", "macro", "white space", "a server listens")
        await doctor("LAB:PERMTI", "did you mean LAB:PERMIT?")
        await doctor("", "is no PV name")


async def test_servers_that_relay_are_not_blamed_for_a_misspelt_name(doctor):
    async with serving("ONE"), serving("TWO"):
        await doctor("TWOO", "check its spelling")


async def test_a_wrong_port_is_told_from_the_facility_file(doctor, ca_port):
    advice = 'on 127.0.0.1:1234, and that port is not searched; run: eval "$(iocsuite env --facility f.toml)"'
    await doctor("LAB:PERMIT", advice, f"nothing listens on 127.0.0.1:{ca_port}")


async def test_it_looks_only_where_the_list_points(doctor, ca_port):
    async with serving("GOOD"):
        await doctor("GOOD", "is not found", "nothing listens on 127.0.0.2:", EPICS_CA_ADDR_LIST="127.0.0.2")
        named = {"EPICS_CA_ADDR_LIST": "", "EPICS_CA_NAME_SERVERS": f"127.0.0.1:{ca_port}"}
        assert (await doctor("GOOD", "connects", **named)).healthy
        unset = {
            "EPICS_CA_ADDR_LIST": "",
            "EPICS_CA_AUTO_ADDR_LIST": "",
        }  # the doctor does not broadcast then
        assert not (await doctor("GOOD", "add 127.0.0.1 to EPICS_CA_ADDR_LIST", **unset)).healthy


async def test_a_duplicate_is_seen_though_one_server_hides_the_other(doctor):
    async with serving("TWIN"), serving("TWIN"), serving("TWIN"):
        assert not (await doctor("TWIN", "duplicate name, on 3 servers")).healthy


async def test_a_duplicate_on_base_at_another_port(doctor, database):
    other = free_port()
    with base_ioc(database, env=os.environ | {"EPICS_CAS_SERVER_PORT": str(other)}) as base:
        async with serving("TWIN"):
            both = f"127.0.0.1 127.0.0.1:{other}"
            await doctor(
                "TWIN", "on 2 servers", f":{other} (pid {base.pid}", "as '3'", EPICS_CA_ADDR_LIST=both
            )


async def test_a_base_ioc_whose_searches_a_later_server_takes(doctor, database, ca_port):
    with base_ioc(database), socket.socket(type=socket.SOCK_DGRAM) as later:
        later.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        later.bind(("127.0.0.1", ca_port))
        await doctor(
            "OLD", "does not answer the search", "reaches only one of", f"NAME_SERVERS=127.0.0.1:{ca_port}"
        )


async def test_an_answer_that_leads_to_a_closed_port(doctor, ca_port):
    closed = free_port()

    class Answering(asyncio.DatagramProtocol):
        def datagram_received(self, data, sender):
            if b"FAR" in data:
                transport.sendto(wire.search_reply(closed, 1), sender)

    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        Answering, ("127.0.0.1", ca_port)
    )
    with contextlib.closing(transport):
        await doctor("FAR", "does not connect", f":{closed} answers the search", "Connection refused")


@pytest.mark.parametrize(
    ("addresses", "complaint"),
    [
        ("", "search nowhere"),
        ("127.0.0.1,127.0.0.2", "has a comma"),
        ("127.0.0.1 127.0.0.1:x", "expected a port"),
    ],
)
def test_a_faulty_address_list(addresses, complaint):
    (problem,) = ClientEnvironment.read(
        {"EPICS_CA_AUTO_ADDR_LIST": "NO", "EPICS_CA_ADDR_LIST": addresses}
    ).problems
    assert complaint in problem


@given(st.binary(max_size=60))
def test_any_datagram_is_survived(data):
    reply = bytes.fromhex("0006 0008 13c8 0000 ffffffff 00000001 000d000000000000")
    assert probe._replies(reply + data, ("127.0.0.9", 1))[0] == ("127.0.0.9", 5064)


async def test_the_command_exits_with_1_if_any_name_is_in_trouble(ca_port, tmp_path):
    async with serving("GOOD"):
        result = await asyncio.to_thread(iocsuite, "doctor", "GOOD", "\x1b", "-w", 1, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (1, "")
    assert "GOOD connects" in result.stdout and r"\x1b is no PV name" in result.stdout
