import math

import pytest

from iocs.declare import add_button, add_number, refusing, update, wrapped
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from records import Ai, Ao, Ioc, PutError, Severity, Status
from tests.support.waiting import until


async def test_a_journal_gets_each_loss_and_return_once(ca_port):
    ioc = Ioc()
    pvs = ioc.group("X:")
    contact = DeviceStatus(pvs, "the pump", OperatorLog(pvs))
    reading = contact.invalidate_on_loss(pvs.add(Ai, "FLOW"))
    async with ioc.serving():
        assert not (contact.online or contact.is_lost)
        contact.good()
        assert [update(reading, 0.0), update(reading, 0.0)] == [True, False]
        contact.lost("no reply")
        contact.lost("refused")
        assert (reading.SEVR, reading.STAT) == (Severity.INVALID, Status.COMM)
        contact.good()
        contact.good()
        assert update(reading, 0.0) and reading.SEVR == Severity.NO_ALARM
        contact.lost("disabled", Status.DISABLE)
        lines = bytes(ioc["X:LOG"].VAL).rstrip(b"\0").decode().splitlines()
    assert [line.split("  ")[1] for line in reversed(lines)] == [
        "the pump is lost: no reply",
        "the pump answers again",
        "the pump is disabled",
    ]


async def test_a_button_acts_on_each_one_and_comes_back(ca_port):
    ioc, presses = Ioc(), []
    button = add_button(ioc.group("X:"), "GO", "", lambda: presses.append("pressed"))
    async with ioc.serving():
        for value in (0, 1, 1):
            await button.put(value)
        await until(lambda: button.VAL == 0)
    assert presses == ["pressed"] * 2


async def test_a_refusal_keeps_the_old_value_and_is_noted(ca_port):
    ioc, notes = Ioc(), []

    def write(value):
        with refusing(ValueError, note=notes.append):
            math.sqrt(value)

    root = ioc.group("X:").add(Ao, "ROOT", write=write, VAL=4)
    gain = add_number(ioc.group("X:"), "GAIN", "", (0, 1), VAL=0.5)
    async with ioc.serving():
        for record, value in ((root, -1), (gain, math.nan)):
            with pytest.raises(PutError):
                await record.put(value)
        assert (root.VAL, root.SEVR, gain.VAL) == (4, Severity.NO_ALARM, 0.5)
        await gain.put(7)
        assert gain.VAL == 1
    assert len(notes) == 1 and notes[0].startswith("refused: ")


def test_counts_stay_within_a_long():
    assert [wrapped(2_147_483_647), wrapped(2_147_483_648)] == [2_147_483_647, 0]
