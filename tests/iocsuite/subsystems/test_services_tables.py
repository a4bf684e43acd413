"""The alarm rules, settings and MADOCA objects, against the records that the facility really has."""

import re
import tomllib
from fnmatch import filter as matching
from pathlib import Path
from xml.etree import ElementTree

import pytest

from iocs.alarms.config import AlarmsConfig
from iocs.alarms.tree import build_tree
from iocsuite import snapshots
from iocsuite.facility.catalog import records_of
from iocsuite.facility.file import Facility
from iocsuite.facility.madoca_objects import standard_objects
from iocsuite.facility.site import Site
from iocsuite.subsystems.alarms import rules
from iocsuite.userio.errors import UserError


def site(*only, extra=""):
    facility = Facility.read(None)
    facility.tables |= tomllib.loads(extra)
    return Site(facility.check(), Path("unused"), only or tuple(facility.names), listing=True)


@pytest.fixture(scope="module")
def records():
    return records_of(site())


def test_every_standard_rule_finds_a_record():
    facility = Facility.read(None)
    for table in (facility.tables["bpm"], *facility.tables["rf"]["nodes"].values()):
        table["permits"] = ["TEL1:PERMIT"]  # or there is no PERMIT to watch
    records = records_of(Site(facility.check(), Path("unused"), tuple(facility.names), listing=True))
    records = records | records_of(site("rf", extra='[rf.nodes.N]\nunits = [1]\npermits = ["A:PV"]'))
    names = {name.upper(): dict.fromkeys(found, "") for name, found in records.items()}
    assert build_tree(AlarmsConfig(rules=tuple(rules.standard_rules(site()))), [], names, {}).unmatched == []


def test_every_madoca_complement_has_its_record(records):
    names = [pv for found in records.values() for pv in found]
    for equipment in standard_objects():
        for target in (*equipment.put.values(), *equipment.get.values()):
            pattern = re.split("[.=]", target)[0].format(*re.findall("{(.*?)}", equipment.name.upper()))
            assert matching(names, pattern), (equipment.name, target)


def test_a_machine_state_holds_settings_and_no_commands(records, monkeypatch):
    monkeypatch.setattr(snapshots, "records_of", lambda _: records)
    table = '[snapshots]\nexclude = ["PRE:*"]\ntolerances = {"LI:Q*" = 0.5}\nextra = [{pv = "OTHER:I"}]'
    found = {setting.pv: setting for setting in snapshots.settings(site(extra=table))}
    assert found["LI:ST01X:I_SP"].readback == "LI:ST01X:I_RB"
    assert found["LI:MCU01:M01"].readback == "LI:MCU01:M01.RBV"
    assert found["LI:Q01:I_SP"].tolerance == 0.5 and found["UDC:PS01:RATE_SP"].early and "OTHER:I" in found
    assert not [pv for pv in found if re.search("^(SIM|PRE|IOC):|(RESET|START|STOP|ON|OPEN|VREF_SP)$", pv)]


def test_phoebus_gets_the_tree_of_what_runs():
    table = '[[alarms.rules]]\ngroup = "SITE"\npvs = ["X:T", "PRE:DOME:COOL"]\nlow=1\ndelay=2.5\nguidance = "a < b"'
    partial = site("telv", "alarms", extra=table)
    partial.facility.tables = {key: partial.facility.tables[key] for key in ("telv", "preacc", "alarms")}
    root = ElementTree.fromstring(rules.phoebus_config(partial, {"telv": "/x/telv.bob"}))
    assert [each.get("name") for each in root] == ["TELV", "ALARMS", "SITE"]
    assert root.findtext("component/display/details") == "/x/telv.bob"
    assert root.find("component/component[@name='VACUUM']/pv[@name='TEL2:VAC1:HI_TRIP']") is not None
    (own,) = root.findall("component[@name='SITE']/pv")
    assert (own.get("name"), own.findtext("delay"), own.findtext("guidance/details")) == (
        "ALARM:OF:X:T",
        "3",
        "a < b",
    )
    assert rules.summaries(partial) == {"telv": "ALARM:TELV:SEVR", "alarms": "ALARM:ALL:SEVR"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('[snapshots]\nextra = [{pv = "TEL2:RESET"}]', r"extra\[0\].pv: expected a setting"),
        ('[madoca]\nacl = "li_mag oper"', "madoca.acl: line 1: expected an object name"),
        ('[[madoca.objects]]\nname = "x"\nput.on = "X:ON"', "put.on: expected PV=VALUE"),
        ('[[alarms.rules]]\ngroup = "A"\npvs = ["X"]\nlow = 5\nhigh = 1', "expected lolo < low"),
        ('[[alarms.rules]]\ngroup = "ALL"\npvs = ["X"]', "ALL is a name that the service"),
    ],
)
def test_a_bad_table_is_explained(table, message):
    with pytest.raises(UserError, match=message):
        site(extra=table)
