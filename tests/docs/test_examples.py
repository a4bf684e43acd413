"""Every fenced example of the manual, tried beside one facility. tests/system/test_tour.py has the tour's own."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from iocsuite.facility.file import builtin_text
from tests.docs.not_run import NOT_RUN, excuses
from tests.docs.pages import PAGES, blocks, steps
from tests.docs.reader import follow, scenes
from tests.docs.scenes import SCENES
from tests.docs.terminal import check_loopback
from tests.support.facility import running_facility

pytestmark = [pytest.mark.xdist_group("manual"), pytest.mark.timeout(900)]

# Most of the time goes in waiting for the plant, so three readers work at once. Pages that disturb the same
# equipment have the same reader. The third has all the rest.
VACUUM = ["README", "telv", "alarms", "console", "channel-access", "drills"]
SETTINGS = ["preacc", "optvme", "mcu", "bpm", "linac", "feedback", "madoca", "snapshots", "shots"]
TRIED = [page for page in PAGES if blocks(page) and page.name != "tour.md"]


@pytest.fixture(scope="module")
def facility(tmp_path_factory):
    """The built-in one, but a busy machine latches neither the stopper's interlocks nor INVALID alarms."""
    folder = tmp_path_factory.mktemp("facility")
    text = builtin_text().replace("stale_after = 1.0", "stale_after = 20.0")
    (folder / "facility.toml").write_text(text.replace("\ntimeout = 5.0 ", "\ntimeout = 600.0 "))
    with running_facility(folder / "data", file=folder / "facility.toml") as running:
        yield running


@pytest.fixture(scope="module")
def readings(request, facility, tmp_path_factory):
    """A future for each page whose test was selected."""
    folder = tmp_path_factory.mktemp("pages")
    selected = [
        item.callspec.params["page"]
        for item in request.session.items
        if item.path == request.path and "readings" in item.fixturenames
    ]
    readers = [ThreadPoolExecutor(1) for _ in range(3)]
    yield {
        page: readers[0 if page.stem in VACUUM else 1 if page.stem in SETTINGS else 2].submit(
            follow, page, folder / page.stem, facility
        )
        for page in selected
    }
    for reader in readers:
        reader.shutdown(cancel_futures=True)


@pytest.mark.parametrize("page", TRIED, ids=lambda page: page.stem)
def test_the_examples_work(page, readings):
    readings[page].result()


def test_each_scene_and_each_excuse_is_needed():
    found = [block for page in PAGES for block in blocks(page)]
    assert sorted(key for block in found for key in scenes(block)) == sorted(SCENES)
    texts = [(block.page, block.text) for block in found]
    for block in found:
        if block.language in ("sh", "console"):
            texts += [(block.page, step.command) for step in steps(block.language, block.text)]
    assert {key for page, text in texts for key in excuses(page, text)} == set(NOT_RUN)


@pytest.mark.parametrize(
    ("language", "text", "complaint"),
    [
        ("sh", "caget -w 0.1 TEL2:PERMITS", "not found"),
        ("sh", "caput TEL2:PERMIT 1", "expected:\nsuccess"),
        ("sh", "curl 'http://127.0.0.1:17665/retrieval/data/getData.json?pv=NONE'", "404"),
        ("sh", "iocsuite ioc -d absent.db", "absent.db"),
        ("console", "$ caget -t -w 30 TEL2:VAC1:PRES.EGU\nmbar", "at last:\nTorr"),
        ("python", "from records import Nothing", "ImportError"),
        ("toml", "[telv.nodes.TEL2]\nchannels = 6", "channels"),
        ("toml", "[drills.leak]\nsteps = [{ putt = 'A' }]", "drills.leak"),
        ("db", 'record(ai, "A") { field(NONE, 1) }', "NONE"),
        ("acf", "ASG(DEFAULT) { RULE(1, WRITE) { UAG(nobody) } }", "nobody"),
        ("", "anything", "nothing runs"),
        ("sh", "sudo true", "not a program that the test may run"),
    ],
)
def test_a_mistake_in_a_page_is_found(language, text, complaint, facility, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"# A page\n\n```{language}\n{text}\n```\n")
    with pytest.raises(AssertionError, match=rf"(?s)^page\.md:3: .*{complaint}"):
        follow(page, tmp_path / "folder", facility, timeout=0)


@pytest.mark.parametrize("text", ["curl http://ch1:8123/", "clickhouse://127.0.0.1,ch2/site", "x 192.0.2.1"])
def test_another_host_is_told_from_loopback(text):
    check_loopback("curl http://127.0.0.1:17665/ clickhouse://127.0.0.1:1,127.0.0.2:2/site")
    with pytest.raises(AssertionError, match="another host"):
        check_loopback(text)
