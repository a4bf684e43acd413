import math
import time

import pytest

from records.core.monitor import CallbackMonitor
from tests.records.harness import running


@pytest.fixture
def tokyo(monkeypatch):
    monkeypatch.setenv("TZ", "JST-9")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


async def test_a_timestamp_as_text(tokyo):
    async with running('record(ai, "x")') as ioc:
        ioc["x"].set(1, time_ns=1_700_000_000_123_456_700)
        assert ioc.channel('x.{"ts":{"str":"epics"}}').read() == "2023-11-15 07:13:20.123457"
        assert ioc.channel('x.{"ts":{"str":"iso"}}').read() == "2023-11-15T07:13:20.123457+0900"


async def test_a_deadband_lets_each_change_to_or_from_a_non_number_pass():
    async with running('record(ao, "x") { field(MDEL, -1) }') as ioc:
        seen, channel = [], ioc.channel('x.{"dbnd":{"d":2}}')
        channel.watch(CallbackMonitor(1, lambda: seen.append(str(channel.read()))))
        for value in (1, 3, 4, math.inf, math.inf, math.nan, math.nan, 4):
            await ioc["x"].put(value)
        assert seen == ["3.0", "inf", "nan", "4.0"]
