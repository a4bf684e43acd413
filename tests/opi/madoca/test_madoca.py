import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocsuite.facility.madoca_objects import standard_objects
from opi.madoca import AccessList, Equipment, MessageError, MessageServer
from opi.madoca.message import parse
from records import Ai, Ao, Bo, Ioc, Mbbi
from records.ca import Client

S = "123_maggi_operator1_console1"
# After the thesis's Figs. 2.8 and 2.10.
ACL = "sr_mag_cc\tsrmagcc\tcontrol\nsr_mag\tsrmagas\tcontrol oper operator1\n"
TABLE = [
    Equipment(
        name="sr_mag_ps_st_v_{?}_{?}",
        put={"%fA": "V{}:{}:SP", "on": "V{}:{}:ON=1"},
        get={"current_adc": "V{}:{}:RB", "current_dac": "V{}:{}:SP", "status": "V{}:{}:STATUS"},
    )
]


def test_the_thesis_example_is_parsed():
    message = parse(f"{S}/put/ring_magnet_powersupply_1/12.3A")
    assert message == (S, "put", "ring_magnet_powersupply_1", "12.3A", "operator1")


def test_without_a_subject_this_process_is_the_sender():
    message = parse("put/ps/2A/s")
    assert message.subject.startswith(f"{os.getpid()}_iocsuite_{message.account}_")
    assert message.complement == "2A/s"


@pytest.mark.parametrize("text", ["", "put/x", "put//1A", "put/x/1A\nput/y/2A", "put/x/" + "1" * 250])
def test_what_is_no_message_is_refused(text):
    with pytest.raises(MessageError):
        parse(text)


@given(st.lists(st.sampled_from(["put", "S", S, "x", "", " ", "é"]), max_size=6).map("/".join))
def test_a_parsed_message_has_all_four_parts(text):
    try:
        assert all(parse(text))
    except MessageError as error:
        assert str(error)


def test_the_first_line_whose_name_starts_the_object_decides():
    access = AccessList(ACL)
    assert access.refusal("sr_mag_ps_1", "oper") is None
    assert "on srmagcc" in access.refusal("sr_mag_cc_1", "oper")
    assert "no line" in access.refusal("sr_rf", "control")
    with pytest.raises(ValueError, match="line 3: sr_mag_ps would never be reached"):
        AccessList(ACL + "sr_mag_ps x oper")


def test_a_family_does_not_reach_other_devices():
    assert not any(equipment.member("li_mag_gun") for equipment in standard_objects())


async def test_messages_are_answered_in_the_thesis_form(ca_port):
    ioc, name = Ioc(), "sr_mag_ps_st_v_1_2"
    pvs = ioc.group("V1:2:")
    setpoint, switch = pvs.add(Ao, "SP", EGU="A", DRVH=200, VAL=0), pvs.add(Bo, "ON", VAL=0)
    readback = pvs.add(Ai, "RB", EGU="A", VAL=123.4)
    pvs.add(Mbbi, "STATUS", states=("Off", "Warming up"), VAL=1)
    async with ioc.serving(), Client() as client:
        send = MessageServer(client, TABLE, AccessList(ACL)).send
        assert str(await send(f"{S}/set/{name}/123.5A")) == f"{name}/set/{S}/ok"
        assert (await send(f"{S}/put/{name}/on")).ok and switch.VAL == 1
        assert str(await send(f"{S}/get/{name}/current_adc")) == f"{name}/get/{S}/123.4A"
        assert (await send(f"{S}/get/{name}/status")).complement == "warming_up"
        readback.invalidate()
        for text, reason in {
            f"{S}/put/{name}/500A": "takes 0 to 200 A",
            f"{S}/put/{name}/5mA": "it takes %fA, on",
            f"{S}/put/{name}/1e999A": "does not take",
            f"{S}/put/sr_mag_x/1A": "no object",
            f"{S}/push/{name}/1A": "verbs",
            f"{S}/get/{name}/current_adc": "INVALID",
            f"9_my_gui_guest_console1/put/{name}/1A": "guest has no privilege",
        }.items():
            reply = await send(text)
            assert str(reply).endswith("/fail") and reason in reply.reason
        assert setpoint.VAL == 123.5
