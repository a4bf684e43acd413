"""The preaccelerator as an operator meets it. The tests share a facility, and each sets what it needs."""

import re

import pytest

from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.site import Site
from opi.screens.preacc import screens
from records.ca import ChannelError, Client
from tests.support.base import caget, caput
from tests.support.facility import running_facility
from tests.support.waiting import until


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("preacc"), only="preacc") as running:
        yield running


class Operator:
    def __init__(self, client):
        self.client = client

    async def put(self, name, value):
        await self.client.put(name, value, timeout=30)

    async def get(self, name):
        return (await self.client.get(name, timeout=30)).value

    async def sees(self, name, expected):
        """`expected` is a value, or a test of the reading."""
        test = expected if callable(expected) else lambda reading: reading.value == expected
        await until(
            lambda: self.client.get(name, timeout=30),
            check=test,
            explain=lambda last: f"{name} is still {last}",
            pause=0.02,
        )

    async def sees_in_dome(self, address, word):
        """What the dome itself holds, as against what the IOC believes."""
        await self.put("PRE:MEM:STATION", 0)
        await self.put("PRE:MEM:FORMAT", 0)
        await self.put("PRE:MEM:ADDR", address)
        await self.sees("PRE:MEM:TEXT", shows(f"{address:04X}:    {word:04X}"))


def shows(text):
    return lambda reading: text.encode() in bytes(reading.value)


def near(value):
    return pytest.approx(value, abs=0.25)


@pytest.fixture
async def operator(facility, monkeypatch):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(facility.ca_port))
    async with Client() as client:
        yield Operator(client)


async def test_settings_return_after_an_arc_down(facility, operator):
    await operator.put("PRE:NOMINAL", 1)
    caput("PRE:DOME:ARC_SP", 55.5, env=facility.env)
    await operator.sees("PRE:DOME:ARC_RB", near(55.5))
    resets, seen = await operator.get("PRE:DOME:RESETS"), []
    with operator.client.pv("PRE:DOME:ARC_RB") as readback:
        readback.subscribe(lambda reading: seen.append(reading.value))
        caput("SIM:PRE:ARCDOWN", 1, env=facility.env)
        await operator.sees("PRE:DOME:RESETS", resets + 1)
        await operator.sees("PRE:DOME:RESTORING", 0)
        await operator.sees(
            "PRE:DOME:ARC_RB", lambda now: min(seen, default=99) < 50 and now.value == near(55.5)
        )
    assert caget("PRE:DOME:ARC_SP", env=facility.env) == "55.5"
    await operator.sees_in_dome(0x8068, 19500)  # the arc's delay, in steps of 100 ns
    await operator.sees("PRE:GND:BEAM", 1)


async def test_a_burst_of_plain_puts_keeps_its_order_on_a_noisy_link(operator):
    errors = await operator.get("PRE:LINK:ERRORS")
    setpoint, knob = (operator.client.pv(f"PRE:DOME:SCOPE_{signal}") for signal in ("SP", "KNOB"))
    for pv in (setpoint, knob):
        await pv.wait_connected(30)
    await operator.put("SIM:PRE:NOISE", 1)
    setpoint.put_nowait(5)
    setpoint.put_nowait(100)
    for _ in range(25):
        knob.put_nowait(2)
    await operator.sees("PRE:DOME:SCOPE_RB", 105)
    await operator.sees("PRE:LINK:ERRORS", lambda reading: reading.value > errors)
    await operator.put("SIM:PRE:NOISE", 0)
    await operator.sees_in_dome(0x8072, 1050)


async def test_the_domes_buttons_go_through_the_ground_station(operator):
    await operator.put("PRE:DOME:ARC_SP", 20)
    for button in ("RAISE", "RAISE", "RAISE", "LOWER"):
        await operator.put(f"SIM:PRE:{button}", 1)
    await operator.sees("PRE:LOG", shows("button: ARC -10"))
    assert await operator.get("PRE:DOME:ARC_SP") == 22


async def test_a_line_of_a_page(operator):
    await operator.put("PRE:P2:L3:PARAM", 31)
    assert await operator.get("PRE:P2:L3:NAME") == "- Horizontal trim"
    await operator.put("PRE:P2:UNITS", "Volts")
    await operator.put("PRE:P2:L3:SETTING", "-5")
    assert await operator.get("PRE:GND:HTRIM_SP") == -5.12
    await operator.put("PRE:P2:UNITS", "Hex")
    await operator.put("PRE:P2:L3:KNOB", 1)
    for name, value in (("SETTING", "xyz"), ("PARAM", 53), ("ON", 2)):
        with pytest.raises(ChannelError):
            await operator.put(f"PRE:P2:L3:{name}", value)
    assert [await operator.get(f"PRE:P2:L3:{name}") for name in ("SETTING", "PARAM")] == ["C010", 31]
    await operator.put("PRE:P2:L3:ON", "Off")
    await operator.sees("PRE:P2:L3:READING", lambda reading: reading.value.endswith(" *"))
    assert await operator.get("PRE:GND:HTRIM_ON_RB") == 0
    await operator.put("PRE:GND:HTRIM_ON", 1)
    await operator.put("PRE:COLD_START", 1)
    assert [await operator.get(name) for name in ("PRE:P2:L3:PARAM", "PRE:GND:HTRIM_SP")] == [8, 0]


async def test_the_memory_dump_and_the_front_panel(operator):
    await operator.put("PRE:MEM:STATION", "Dome")
    await operator.put("PRE:MEM:LOAD_WORD", 0x4000)
    await operator.put("PRE:MEM:LOAD_ADDR", 0xF000)
    with pytest.raises(ChannelError):
        await operator.put("PRE:MEM:LOAD", 1)
    await operator.put("PRE:MEM:LOAD_ADDR", 0x8040)
    await operator.put("PRE:MEM:LOAD", 1)
    assert await operator.get("PRE:DOME:ARC_SP") == 102.4
    await operator.put("PRE:MEM:ADDR", 0x8020)
    await operator.put("PRE:MEM:NEXT", 1)
    await operator.put("PRE:MEM:FORMAT", "Volts")
    await operator.sees("PRE:MEM:TEXT", shows("8040:  +5.000"))
    await operator.put("PRE:DOME:PANEL_ADDR", 0x0200)
    await operator.put("PRE:DOME:PANEL_LOAD", 0xBEEF)
    await operator.sees("PRE:DOME:PANEL_WORD", 0xBEEF)


async def test_a_killed_ioc_moves_nothing_and_remembers_the_pages(facility, operator):
    await operator.put("PRE:P6:L8:PARAM", 1)
    await operator.put("PRE:DOME:ARC_SP", 33)
    await operator.put("PRE:MEM:STATION", "Dome")
    await operator.put("PRE:MEM:ADDR", 0x807E)  # the low word of the dome's count of settings
    await operator.sees("PRE:MEM:TEXT", shows("807E:"))
    count = (await operator.get("PRE:MEM:WORDS"))[0]
    saved = facility.data / "autosave" / "preacc.sav"
    await operator.sees(
        "PRE:P6:L8:PARAM", lambda _: saved.exists() and "PRE:P6:L8:PARAM.VAL 1\n" in saved.read_text()
    )
    facility.kill("preacc")
    async with Client() as client:
        again = Operator(client)
        assert [await again.get(f"PRE:{name}") for name in ("DOME:ARC_SP", "P6:L8:SETTING")] == [33, "33.0 A"]
        await again.sees_in_dome(0x807E, count)


async def test_the_ground_station_resets_a_hung_dome(operator):
    await operator.put("PRE:DOME:ARC_SP", 12)
    await operator.put("SIM:PRE:HANG", 1)
    with pytest.raises(ChannelError):
        await operator.put("PRE:DOME:ARC_SP", 99)
    for name in ("PRE:DOME:ARC_RB", "PRE:P1:L1:READING", "PRE:MEM:TEXT"):
        await operator.sees(name, lambda reading: reading.severity == 3)
    await operator.put("PRE:DOME:RESET", 1)
    await operator.sees("PRE:DOME:ARC_SP", lambda reading: (reading.value, reading.severity) == (12, 0))
    await operator.sees("PRE:DOME:RESTORING", 0)
    await operator.sees_in_dome(0x8040, 120 * 16)


def test_every_pv_on_the_screens_exists(facility):
    site = Site.last_started(facility.data, listing=True)
    text = "".join(screen.xml() for screen in screens(6, 8)).replace("$(PAGE)", "6")
    names = set(re.findall(r">(PRE:[^<]+)<", text))
    assert len(names) > 120
    assert names <= {record.NAME for record in build_ioc("preacc", site)}
