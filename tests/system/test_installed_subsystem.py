"""examples/chiller, installed as a package of its own, is a whole subsystem."""

import json
import os
import shutil
import subprocess
import sys
import urllib.request
from xml.etree import ElementTree

import pytest

from tests.docs.pages import ROOT
from tests.support.facility import iocsuite, running_facility
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chiller")
    shutil.copytree(ROOT / "examples" / "chiller", folder / "source")
    options = ["--quiet", "--no-index", "--no-build-isolation", "--target", folder / "packages"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, folder / "source"], check=True)
    (folder / "facility.toml").write_text("[chiller]\n[alarms]\n[archiver]\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder / "packages"), prepend=os.pathsep)
        yield folder


@pytest.fixture(scope="module")
def facility(installed):
    with running_facility(installed / "data", file=installed / "facility.toml") as running:
        yield running


def command(facility, *arguments):
    result = iocsuite(*arguments, "--data", facility.data, env=facility.env)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_it_is_supervised_and_archived(facility):
    assert set(facility.status()) == {"simulator", "chiller", "alarms", "archiver"}
    facility.put("CHILLER:TEMP_SP", 10)
    facility.expect("CHILLER:TEMP", below=11, within=30)
    url = f"http://127.0.0.1:{facility.http_port}/retrieval/data/getData.json?pv=CHILLER:TEMP"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    wait_for(lambda: any(each["val"] < 11 for each in json.load(opener.open(url))[0]["data"]))


def test_its_alarm_rule_applies(facility):
    facility.put("SIM:CHILLER:COMPRESSOR", 1)
    facility.expect("ALARM:CHILLER:WATER:SEVR", above=0, within=30)
    facility.put("SIM:CHILLER:COMPRESSOR", 0)
    facility.expect("ALARM:CHILLER:WATER:SEVR", equals=0, within=30)


def test_its_drill_and_its_madoca_object_work(facility):
    assert "1 passed" in command(facility, "drill", "chiller-*", "--slack", "5")
    assert command(facility, "svoc", "put/lab_chiller/17.5C").strip().endswith("/ok")
    assert facility.get("CHILLER:TEMP_SP") == 17.5


def test_the_overview_has_its_tile_and_its_card(facility, tmp_path):
    command(facility, "screens", tmp_path)
    main = ElementTree.parse(tmp_path / "main.bob")
    buttons = [each for each in main.iter("widget") if each.findtext("actions/action/file") == "chiller.bob"]
    assert [each.findtext("text") for each in buttons] == ["Chiller", "Open"]
    assert {"CHILLER:TEMP", "ALARM:CHILLER:SEVR"} <= {each.text for each in main.iter("pv_name")}
    assert "CHILLER:TEMP" in (tmp_path / "alarms.xml").read_text()


def test_the_built_in_facility_only_offers_it(installed, tmp_path):
    assert iocsuite("init", tmp_path).returncode == 0
    assert "\n# [chiller]\n" in (tmp_path / "facility.toml").read_text()
    listing = iocsuite("pvs", "--facility", tmp_path / "facility.toml").stdout
    assert "TEL1:PERMIT" in listing and "CHILLER" not in listing
