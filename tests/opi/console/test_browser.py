"""The widgets in Chromium, on a screen of their own and a small IOC."""

import contextlib
import re

import numpy as np
import pytest
from playwright.async_api import async_playwright, expect

from opi.console.config import ConsoleConfig
from opi.console.server import Content, serving
from opi.display import plots, widgets
from opi.display.layout import column, panel, widget
from opi.display.screen import MAIN, Screen
from opi.display.widgets import Format
from tests.support.console import TIMEOUT_MS, chromium_options, collect_errors
from tests.support.network import free_port
from tests.support.waiting import until

pytestmark = pytest.mark.xdist_group("console")

SCREENS = (
    Screen(
        MAIN,
        "Bench",
        column(
            widgets.entry("T:I_SP"),
            widgets.command("Ramp", "T:MODE", 1, confirm="Ramp $(pv_name)?"),
            widgets.choice("T:ON"),
            widgets.menu("T:MODE"),
            widgets.link("Details", "details.bob", {"P": "T:"}),
            widgets.readout("T:TEMP"),
            widgets.status("T:NOTE", 300),
        ),
    ),
    Screen(
        "details.bob",
        "Details of $(P)",
        panel(
            "Details",
            column(
                widgets.readout("$(P)TEMP", format=Format.EXPONENTIAL, precision=2),
                widgets.readout("$(P)WORD", format=Format.HEX, precision=4),
                widgets.bits("$(P)WORD", ["One", "Two", "Four"]),
                widgets.bar("$(P)TEMP", 206),
                plots.plot(
                    400,
                    200,
                    plots.Axis("Index"),
                    [plots.Axis("V")],
                    [plots.Trace(name, "$(P)WAVE") for name in "AB"],
                ),
                widget("clock", 100, 40),
            ),
        ),
        macros={"P": "NOWHERE:"},
    ),
)
CONTENT = Content("Test", lambda: {screen.file: screen.xml() for screen in SCREENS})


@pytest.fixture
async def page():
    options = chromium_options()
    expect.set_options(timeout=TIMEOUT_MS)
    async with async_playwright() as playwright, await playwright.chromium.launch(**options) as browser:
        page = await browser.new_page()
        page.set_default_timeout(TIMEOUT_MS)
        yield page


def shown(page, kind, pv):
    return page.locator(f'[data-type="{kind}"][data-pv="{pv}"]')


async def test_a_screen_worked_by_keyboard(page, bench):
    config, errors, keys = ConsoleConfig(port=free_port()), collect_errors(page), page.keyboard
    async with bench.serving(), serving(config, CONTENT):
        await page.goto(f"http://127.0.0.1:{config.port}")
        entry = page.get_by_label("T:I_SP")
        await expect(entry).to_have_value("1.23 A")
        await expect(shown(page, "textupdate", "T:NOTE")).to_have_text("<img src=x onerror=alert(1)>")

        written = bench["T:I_SP"].stamp
        for key in ("Tab", "7", "Escape", "Enter"):
            await keys.press(key)
        await until(lambda: bench["T:I_SP"].stamp != written)
        assert bench["T:I_SP"].VAL == 1.23456  # neither what was given up, nor the rounded text
        await keys.type("60\n")
        await expect(page.get_by_role("alert")).to_contain_text("Refused. T:I_SP")
        await expect(entry).to_have_value("1.23 A")
        await keys.press("Escape")
        await expect(page.get_by_role("alert")).to_have_count(0)
        await entry.fill("4.5 A")
        await keys.press("Enter")
        await expect(entry).to_have_value("4.50 A")

        await keys.press("Tab")
        await keys.press("Enter")
        await expect(page.get_by_role("dialog")).to_contain_text("Ramp T:MODE?")
        await keys.press("Enter")  # a second Enter cancels
        for key in ("Tab", "Tab", "Space"):
            await keys.press(key)
        await expect(page.get_by_role("button", name="On")).to_have_attribute("aria-pressed", "true")
        assert (bench["T:ON"].VAL, bench["T:MODE"].VAL) == (1, 0)
        await page.get_by_role("button", name="Ramp").press("Enter")
        await keys.press("Shift+Tab")
        await keys.press("Enter")
        await expect(page.get_by_label("T:MODE")).to_have_value("Ramp")
        await page.get_by_label("T:MODE").select_option("Hold")
        await until(lambda: bench["T:MODE"].VAL == 2)

        await page.get_by_role("link", name="Details").press("Enter")
        await check_details(page, bench)
        assert errors == []


async def check_details(page, bench):
    await expect(page).to_have_title("Details of T: · Test")
    temperature = shown(page, "textupdate", "T:TEMP")
    await expect(temperature).to_have_text("2.15E1 °C")
    await expect(shown(page, "textupdate", "T:WORD")).to_have_text("0x0005")
    lamps = page.locator(".bit").evaluate_all(
        "all => all.map(bit => [bit.innerText, bit.querySelector('.lamp').ariaLabel])"
    )
    assert await lamps == [["One", "on"], ["Two", "off"], ["Four", "on"]]
    await expect(page.locator(".undrawn")).to_have_text("clock: a widget that only Phoebus draws")
    for value, border in ((50, "solid rgb(255, 128, 0)"), (75, "double rgb(255, 0, 0)")):
        bench["T:TEMP"].set(value)
        await expect(page.locator(".progress > div")).to_have_css("width", f"{2 * value}px")
        await expect(temperature).to_contain_text(f"{value / 10:.2f}E1")
        assert border in await temperature.evaluate("box => getComputedStyle(box, '::after').border")
    bench["T:WAVE"].set(np.array([1, 2.5e-9, 3]))
    await page.locator(".u-over").hover()
    await expect(page.locator(".legend .reading").first).to_have_text("2.5E-9")
    await temperature.click(button="right")
    await expect(page.get_by_role("dialog")).to_contain_text(re.compile("Water.*75.0 °C.*MAJOR HIHI"))


async def test_signing_in_and_losing_the_console_and_the_ioc(page, bench):
    config = ConsoleConfig(port=free_port(), token="secret")
    temperature, entry = shown(page, "textupdate", "T:TEMP"), page.get_by_label("T:I_SP")
    async with contextlib.AsyncExitStack() as ioc:
        await ioc.enter_async_context(bench.serving())
        async with serving(config, CONTENT):
            await page.goto(f"http://127.0.0.1:{config.port}")
            await expect(entry).to_have_value("1.23 A")
            await expect(entry).not_to_be_editable()
            await expect(page.get_by_role("button", name="Ramp")).to_be_disabled()
            await page.get_by_role("button", name="Sign in").click()
            await page.keyboard.type("secret\n")
            await expect(entry).to_be_editable()

        await expect(page.get_by_role("alert")).to_contain_text("No connection to the console")
        await expect(temperature).to_have_text("<T:TEMP>")
        await expect(entry).not_to_be_editable()
        bench["T:TEMP"].set(30)

        async with serving(config, CONTENT):
            await expect(temperature).to_have_text("30.0 °C")
            await expect(entry).to_be_editable()
            await ioc.aclose()
            await expect(temperature).to_have_attribute("data-severity", "UNDEFINED")
            await expect(page.get_by_role("alert")).to_have_count(0)
