"""The whole built-in facility, worked from Chromium."""

import csv
import re
import time
from collections import deque
from dataclasses import replace
from datetime import datetime
from urllib.parse import parse_qs, unquote

import pytest
from playwright.sync_api import expect, sync_playwright

from iocsuite.facility.screens import facility_screens
from iocsuite.facility.site import Site
from tests.support.base import caget, caput
from tests.support.console import TIMEOUT_MS, chromium_options, collect_errors
from tests.support.facility import running_facility
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.xdist_group("console"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def browser():
    options = chromium_options()
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(**options) as browser:
        yield browser


@pytest.fixture(scope="module")
def facility(browser, tmp_path_factory):
    with running_facility(tmp_path_factory.mktemp("data")) as running:
        yield running


@pytest.fixture
def page(browser, facility):
    (address,) = re.findall(
        r"xdg-open (\S+)", wait_for(lambda: facility.said("Ctrl-C") and "".join(facility.output))
    )
    with browser.new_context(base_url=address, viewport={"width": 1680, "height": 1050}) as context:
        page = context.new_page()
        page.set_default_timeout(TIMEOUT_MS)
        errors = collect_errors(page)
        page.goto("/")
        yield page
        assert errors == []


def widget(page, pv):
    return page.locator(f'[data-pv="{pv}"]')


def follow(page, *links):
    for text in links:
        page.get_by_role("link", name=text, exact=True).first.click()


def agree(page, answer="Yes"):
    page.get_by_role("dialog").get_by_role("button", name=answer).click()


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value.path().read_text()


_OPEN = """async ([hash, timeout]) => {
    const main = document.querySelector("main"), deadline = Date.now() + timeout;
    const all = (selector) => [...main.querySelectorAll(selector)];
    await new Promise((changed) => { addEventListener("hashchange", changed, {once: true}); location.hash = hash; });
    const problems = () => [
        ...(main.ariaBusy == "false" && main.querySelector(".display") ? [] : [`not drawn: ${main.innerText}`]),
        ...all("[data-severity=UNDEFINED]").map((box) => `disconnected: ${box.dataset.pv ?? box.dataset.type}`),
        ...all(".chart[aria-busy=true], .chart:not(:has(canvas))").map(() => "a chart is still empty"),
        ...all(".undrawn, .remark:not(:empty)").map((each) => each.textContent),
        ...(main.textContent.match(/\\$[({].*/) ?? []),
    ];
    while (problems().length && Date.now() < deadline) await new Promise((later) => setTimeout(later, 20));
    return [problems(), all("a[href^='#/screen/']").map((link) => link.hash)];
}"""


def test_every_screen_opens_with_no_error_and_no_disconnected_widget(page, facility):
    expect(page).to_have_title("Virtual facility · Virtual facility")
    waiting, opened = deque(["#/screen/main.bob"]), set()
    while waiting:
        address = waiting.pop()
        if (file := unquote(address.removeprefix("#/screen/").partition("?")[0])) not in opened:
            opened.add(file)
            problems, links = page.evaluate(_OPEN, [address, TIMEOUT_MS])
            assert problems == [], address
            waiting += links
    site = replace(Site.last_started(facility.data), listing=True)
    assert opened == {screen.file for screen in facility_screens(site)}


def test_a_shift(page, facility):
    save_a_state(page)
    lower_a_limit(page)
    began = time.time()
    set_the_leak(page, "On")
    acknowledge_the_alarm(page, facility)
    set_the_leak(page, "Off")
    reset_the_interlock(page)
    keep_trying(lambda: caget("TEL2:PERMIT", env=facility.env) == "Permitted")
    find_the_leak_in_the_trend(page, began)
    restore_the_state(page)
    assert float(caget("TEL2:VAC1:HI_RB", env=facility.env)) == pytest.approx(4, abs=0.001)


def save_a_state(page):
    def is_saved():
        if page.get_by_role("button", name="Delete morning").count():
            page.get_by_role("button", name="Delete morning").click()
            agree(page, "Delete")
            expect(page.get_by_text("None yet.")).to_be_visible()
        page.get_by_label("Name").fill("morning")
        page.get_by_label("Comment").fill("<b>As handed over</b>")
        page.keyboard.press("Enter")
        expect(page.get_by_role("row", name="morning")).to_contain_text("<b>As handed over</b>")
        return "TEL2:VAC1:HI_SP" in downloaded(page, "Export morning")

    follow(page, "Machine states")
    keep_trying(is_saved)


def keep_trying(step):
    """On a starved machine a chassis misses its deadlines, and an operator would try again."""
    wait_for(step, timeout=120)


def lower_a_limit(page):
    def is_set():
        page.get_by_label("TEL2:VAC1:HI_SP").fill("3.5")
        page.keyboard.press("Enter")
        return wait_a_little(widget(page, "TEL2:VAC1:HI_RB"), "3.500 V")

    follow(page, "Screens", "Vacuum")
    keep_trying(is_set)


def wait_a_little(locator, text):
    try:
        expect(locator).to_have_text(text, timeout=3000)
    except AssertionError:
        return False
    return True


def set_the_leak(page, state):
    follow(page, "Screens")
    page.get_by_role("group", name="Instructor").get_by_role("link", name="Open").click()
    follow(page, "TEL2", "VAC1")
    expect(page).to_have_title(re.compile("Faults of TEL2:VAC1"))
    button = widget(page, "SIM:TEL2:VAC1:LEAK").get_by_role("button", name=state)
    button.click()
    expect(button).to_have_attribute("aria-pressed", "true")


def acknowledge_the_alarm(page, facility):
    summary = page.get_by_role("link", name="Alarms:")
    expect(summary).to_have_text(re.compile(r"Alarms: (MAJOR|INVALID), \d+ unacknowledged"))
    summary.click()
    listed = page.locator('[data-pv^="ALARM:LIST:"]').filter(has_text=re.compile("^TEL2:VAC1:HI_TRIP$"))
    expect(listed).to_be_visible()
    expect(page.get_by_text("look at its trend for a leak")).to_be_visible()
    follow(page, "Tree and trend")
    new = widget(page, "ALARM:TELV:VACUUM:UNACKED")
    expect(new).to_have_text("1")
    widget(page, "ALARM:TELV:VACUUM:ACK").get_by_role("button").click()
    agree(page)
    expect(new).to_have_text("0")
    assert caget("ALARM:TELV:VACUUM:SEVR", env=facility.env) != "OK"  # acknowledged, but not over


def reset_the_interlock(page):
    def is_permitted():
        widget(page, "TEL2:RESET").get_by_role("button").click()
        agree(page)
        return wait_a_little(permit, "Permitted")

    follow(page, "Screens", "Vacuum")
    permit = widget(page, "TEL2:PERMIT")
    expect(widget(page, "TEL2:VAC1:VOLT")).to_have_text(re.compile(r"^[12]\."))
    expect(permit).to_have_text("No beam")
    expect(permit).to_have_attribute("data-severity", "MAJOR")
    keep_trying(is_permitted)


def find_the_leak_in_the_trend(page, began):
    page.get_by_role("group", name="TEL2").get_by_role("link", name="Trend and log").click()
    page.get_by_role("link", name="Open in Plot").press("Enter")
    rows = csv.DictReader(downloaded(page, "Download CSV").splitlines())
    peak = max((row for row in rows if row["pv"] == "TEL2:VAC1:VOLT"), key=lambda row: float(row["value"]))
    moment = datetime.fromisoformat(peak["time"]).timestamp()
    assert float(peak["value"]) > 3.5 and moment > began

    # The leak was over before this page was opened, so what the cursor reads has come from the archive.
    area = page.locator(".u-over").bounding_box()
    left, y = area["x"] + area["width"] * (1 - (time.time() - began + 20) / 300), area["y"] + 50
    page.mouse.move(max(left, area["x"] + 1), y)
    page.mouse.down()
    page.mouse.move(area["x"] + area["width"] - 1, y, steps=2)
    page.mouse.up()
    expect(page).to_have_url(re.compile("from="))
    query = parse_qs(page.url.partition("?")[2])
    start, end = (datetime.fromisoformat(query[key][0]).timestamp() for key in ("from", "to"))
    assert start < moment < end
    expect(page.locator(".chart")).to_have_attribute("aria-busy", "false")
    page.mouse.move(area["x"] + area["width"] * (moment - start) / (end - start), y)
    reading = page.get_by_role("button", name="TEL2:VAC1:VOLT").locator(".reading")
    expect(reading).to_have_text(re.compile(r"^[3-9]"))


def restore_the_state(page):
    def is_restored():
        page.get_by_role("button", name="Restore morning").click()
        expect(page.get_by_text("Nothing has been written yet")).to_be_visible()
        if not (tick := page.get_by_label("Restore TEL2:VAC1:HI_SP")).count():
            return bool(plans)  # an earlier try has written it
        plans.append(page.get_by_role("row").filter(has=tick).inner_text())
        page.get_by_label("Restore all").uncheck()
        tick.check()
        page.get_by_role("button", name="Write 1 setting").click()
        agree(page, "Restore")
        return "verified 1 setting" in page.get_by_text("Restored and verified").inner_text()

    plans = []
    follow(page, "Machine states")
    keep_trying(is_restored)
    assert re.search(r"3\.5\d* V\s4[.\d]* V", plans[0])


def test_finding_a_signal_and_archiving_it(page):
    expect(page.locator(".display")).to_be_visible()
    page.keyboard.press("/")
    page.get_by_role("searchbox").fill("tel1 failed exchanges")
    expect(page.get_by_role("row")).to_have_count(2)
    expect(page.get_by_role("row", name="TEL1:ERRORS")).to_contain_text(re.compile(r"\dOK"))

    page.get_by_role("searchbox").fill("TEL1:VAC1:VOLT.HOPR")
    follow(page, "Plot TEL1:VAC1:VOLT.HOPR", "Archive it")
    page.get_by_role("button", name="Archive", exact=True).click()
    row = page.get_by_role("row", name="TEL1:VAC1:VOLT.HOPR")
    expect(row).to_contain_text("Being archived")
    row.get_by_role("button", name="Pause").click()
    agree(page, "Pause")
    expect(row).to_contain_text("Paused")
    row.get_by_role("button").first.click()
    expect(page.get_by_role("dialog")).to_contain_text("Is this PV pausedYes")
    page.keyboard.press("Escape")
    row.get_by_role("button", name="Resume").click()
    expect(row).to_contain_text("Being archived")


def test_browsing_shots(page, facility):
    caput("SIM:LI:BURST", 1, env=facility.env)
    follow(page, "Shots")
    burst = page.locator("section", has_text="Bursts").get_by_role("button").first
    event = int(burst.inner_text())
    burst.click()
    expect(page.locator(".caption-line")).to_contain_text(f"Shot {event} at")
    page.get_by_role("button", name="Take as reference").click()
    expect(page.locator(".caption-line")).to_contain_text(f"less shot {event}")
    rows = {
        int(row["event"]): row for row in csv.DictReader(downloaded(page, "Download this BPM").splitlines())
    }
    bpm = page.get_by_role("combobox", name="BPM").input_value()
    assert float(rows[event][f"{bpm}:Q"]) == 0 > float(rows[min(rows)][f"{bpm}:Q"])
