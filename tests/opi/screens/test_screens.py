"""The screens of the built-in facility, against what Phoebus knows and what the IOCs serve."""

import itertools
import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import tostring

import pytest

import opi
from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.file import Facility, builtin_text
from iocsuite.facility.screens import facility_screens
from iocsuite.facility.site import Site
from opi.display.screen import MAIN, Screen
from opi.display.widgets import label
from tests.support.facility import iocsuite

pytestmark = pytest.mark.xdist_group("screens")  # so that the screens are made once

# Properties whose insides are not further properties.
OPAQUE = {"actions", "macros", "rules", "points", "labels", "items", "color", "font"}
DRAWINGS = {"rectangle", "ellipse", "arc", "polyline", "polygon"}  # may lie under other widgets


def phoebus_widgets():
    lines = (Path(__file__).parent / "phoebus_widgets.txt").read_text().splitlines()[1:]
    return {
        kind: (version, dict(each.partition(":")[::2] for each in properties))
        for kind, version, *properties in map(str.split, lines)
    }


@pytest.fixture(scope="module")
def site():
    facility = Facility(tomllib.loads(builtin_text()), "built-in", Path())
    return Site(facility, Path("unused"), tuple(facility.names), listing=True)


@pytest.fixture(scope="module")
def displays(site):
    screens = facility_screens(site)
    assert len({screen.file for screen in screens}) == len(screens)
    return {screen.file: ElementTree.fromstring(screen.xml()) for screen in screens}


@pytest.fixture(scope="module")
def iocs(site):
    return [ioc for name in ("simulator", *site.names) if (ioc := build_ioc(name, site)) is not None]


def properties(node, prefix=""):
    for child in node:
        if child.tag == "widget":
            continue
        if len(child) and child.tag not in OPAQUE and child[0].tag not in ("color", "font"):
            yield from properties(child, f"{prefix}{child.tag}/")
        elif len(child) and child.tag == "items":
            yield f"{prefix}items/item", None
        elif len(child) or child.text or child.tag not in ("traces", "y_axes", "states"):
            yield prefix + child.tag, child.text


def test_phoebus_knows_every_widget_version_and_property(displays):
    known = phoebus_widgets()
    for file, display in displays.items():
        for node in (display, *display.iter("widget")):
            version, allowed = known[node.get("type", "display")]
            assert node.get("version") == version, (file, node.attrib)
            for name, text in properties(node):
                assert name in allowed, (file, node.attrib, name)
                assert not allowed[name] or int(text) < int(allowed[name]), (file, node.attrib, name)


def box(node):
    x, y, width, height = (int(node.findtext(name, "0")) for name in ("x", "y", "width", "height"))
    return x, y, x + width, y + height


def test_nothing_overlaps_or_falls_outside(displays):
    for file, display in displays.items():
        for parent in (display, *display.iter("widget")):
            left, top, right, bottom = box(parent)
            children = parent.findall("widget")
            for x0, y0, x1, y1 in map(box, children):
                assert x0 >= 0 and y0 >= 0 and x1 <= right - left and y1 <= bottom - top, file
            solid = [box(child) for child in children if child.get("type") not in DRAWINGS]
            for a, b in itertools.combinations(solid, 2):
                assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1], (file, a, b)


def expand(text, macros):
    return re.sub(r"\$\((\w+)(?:=([^)]*))?\)", lambda use: macros.get(use[1], use[2] or use[0]), text or "")


def macros_of(node, outer):
    return outer | {each.tag: expand(each.text, outer) for each in node.findall("macros/*")}


def visits(displays):
    """Each screen that can be reached from the top, with each set of macros that a link gives it."""
    waiting, seen = [(MAIN, {})], set()
    uses = {
        file: {name for text in display.itertext() for name in re.findall(r"\$\((\w+)", text)}
        for file, display in displays.items()
    }
    links = {file: display.findall(".//file/..") for file, display in displays.items()}
    while waiting:
        file, given = waiting.pop()
        assert file in displays, f"a link leads to {file}"
        display = displays[file]
        macros = {name: value for name, value in macros_of(display, given).items() if name in uses[file]}
        if (key := (file, frozenset(macros.items()))) not in seen:
            seen.add(key)
            yield file, macros
            for link in links[file]:
                waiting.append((expand(link.findtext("file"), macros), macros_of(link, macros)))


def test_links_reach_every_screen_and_every_pv_is_served(iocs, displays):
    reached, names = set(), set()
    for file, macros in visits(displays):
        reached.add(file)
        nodes = (node for node in displays[file].iter() if node.tag in ("pv_name", "x_pv", "y_pv"))
        names |= {expand(node.text, macros) for node in nodes if node.text and node.text != "$(pv_name)"}
    assert reached == set(displays)
    assert "TEL2:VAC5:PRES" in names
    assert sorted(name for name in names if not any(ioc.channel(name) for ioc in iocs)) == []


def test_no_two_processes_serve_the_same_name(iocs):
    names = [name for ioc in iocs for name in (*ioc.records, *ioc.aliases)]
    assert len(names) == len(set(names))


def test_a_users_text_stays_text():
    title = '<b>R&D "lab"</b>\x01'
    display = ElementTree.fromstring(Screen("a.bob", title, label(title)).xml())
    assert display.findtext("name") == display.findtext("widget/text") == '<b>R&D "lab"</b>\ufffd'


def user_screens(tmp_path, text):
    (tmp_path / "site.db").write_text(text)
    result = iocsuite("screens", tmp_path / "out", "-m", "P=X:", "-d", tmp_path / "site.db")
    assert result.returncode == 0, result.stderr
    return {path.name: ElementTree.parse(path).getroot() for path in (tmp_path / "out").glob("*.bob")}


def test_a_users_database_gets_a_fitting_widget_for_each_record(tmp_path):
    made = user_screens(
        tmp_path,
        """
        record(ao, "$(P)PS:I_SP") { field(DESC, "Current <A>") }
        record(ao, "$(P)PS:SLAVE") { field(OMSL, "closed_loop") field(DOL, "$(P)PS:I_SP") }
        record(ai, "$(P)PS:I_RB") { field(DTYP, "asynFloat64") field(INP, "@asyn(port)") }
        record(bo, "$(P)PS:ON") { field(ZNAM, "Off") field(ONAM, "On") }
        record(mbbo, "$(P)PS:MODE") { field(ZRST, "A") field(ONST, "B") field(TWST, "C") }
        record(waveform, "$(P)SCOPE:TRACE") { field(FTVL, "DOUBLE") field(NELM, "100") }
        record(lsi, "$(P)SCOPE:ID") { field(SIZV, "200") }
        record(calcout, "SUM") { field(CALC, "A+B") }
        record(seq, "START") {}
        """,
    )
    assert {
        node.findtext("pv_name") or node.findtext("traces/trace/y_pv"): node.get("type")
        for node in made[MAIN].iter("widget")
        if node.get("type") not in ("label", "group")
    } == {
        "X:PS:I_SP": "textentry", "X:PS:SLAVE": "textupdate", "X:PS:I_RB": "textupdate", "X:PS:ON": "choice",
        "X:PS:MODE": "combo", "X:SCOPE:TRACE": "xyplot", "X:SCOPE:ID.VAL$": "textupdate",
        "SUM": "textupdate", "START.PROC": "action_button",
    }  # fmt: skip
    assert "Current <A>" in [node.text for node in made[MAIN].iter("text")]
    test_phoebus_knows_every_widget_version_and_property(made)


def test_a_large_database_gets_pages_that_fit_a_monitor(tmp_path):
    names = [f"X:D{device}:S{signal}" for device in range(12) for signal in range(5 + 4 * device)]
    made = user_screens(tmp_path, "".join(f'record(ai, "{name}")\n' for name in names))
    assert {file for file, _ in visits(made)} == set(made) and len(made) > 2
    assert sorted(node.text for display in made.values() for node in display.iter("pv_name")) == sorted(names)
    assert all(box(display)[2] <= 1600 and box(display)[3] <= 950 for display in made.values())
    test_nothing_overlaps_or_falls_outside(made)


def test_the_kept_screens_are_current(displays):
    kept = {
        path.name: ElementTree.parse(path).getroot()
        for path in (Path(opi.__file__).parent / "builtin").glob("*.bob")
    }
    same = {
        name for name in kept.keys() & displays.keys() if tostring(kept[name]) == tostring(displays[name])
    }
    assert sorted((kept.keys() | displays.keys()) - same) == [], "run `make screens`"
