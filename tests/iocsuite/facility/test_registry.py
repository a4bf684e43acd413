"""Installed subsystems that cannot work are named, and harm no facility that does without them."""

import sys
from types import SimpleNamespace

import pytest

from iocsuite.drills import files
from iocsuite.facility import registry
from iocsuite.facility.catalog import check_names
from iocsuite.facility.file import Facility, template_text
from iocsuite.facility.screens import facility_screens
from iocsuite.subsystems import Site, Subsystem, Table, Tile
from iocsuite.userio.errors import UserError
from records import Ai, Ioc


@pytest.fixture
def install(tmp_path, monkeypatch):
    def forget():
        for cached in (registry._entry_points, registry.load, files._shipped):
            cached.cache_clear()

    def install(package, line):
        (folder := tmp_path / f"{package}-1.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(f"[iocsuite.subsystems]\n{line}\n")
        monkeypatch.syspath_prepend(tmp_path)
        forget()

    yield install
    forget()


def checked(*tables):
    return Facility({name: {} for name in tables}, "site.toml", None).check()


@pytest.mark.parametrize(
    ("target", "cause"),
    [("absent_module:SUBSYSTEM", "No module named 'absent_module'"), ("json:loads", "is not a Subsystem")],
)
def test_a_broken_one_stops_only_a_facility_that_has_it(install, caplog, target, cause):
    install("lab", f"oven = {target}")
    assert checked("alarms").names == ["alarms"]
    assert "oven" not in template_text() and cause in caplog.text
    assert files.choose(["telv-leak"])
    with pytest.raises(UserError, match=f"subsystem oven .* of the package lab .*{cause}"):
        checked("oven")


@pytest.mark.parametrize("name", ["telv", "simulator", "facility", "Oven"])
def test_a_name_that_cannot_be_used_is_reported(install, caplog, name):
    install("lab", f"{name} = json:loads")
    assert registry.installed() == []
    assert f"the subsystem {name} (json:loads) of the package lab is ignored" in caplog.text


def test_two_packages_cannot_share_a_name(install):
    for package in ("one", "two"):
        install(package, "oven = iocsuite.subsystems.alarms:SUBSYSTEM")
    with pytest.raises(UserError, match="have the same name"):
        checked("oven")


def with_pv(name, pv):
    ioc = Ioc(name)
    ioc.group().add(Ai, pv)
    return ioc


@pytest.mark.parametrize(
    ("hooks", "cause"),
    [
        ({"build_ioc": None}, "oven: it needs build_ioc"),
        ({"config": dict}, "config must be a subclass of Table"),
        ({"needs": "telv"}, "needs must be a tuple"),
        ({"tile": Tile("Oven", 0, 0)}, "needs screens"),
        ({"tile": Tile("Oven", 5000, 0), "screens": lambda *_: []}, "an x of 0 to 970"),
        ({"build_ioc": lambda *_: None}, r'oven: build_ioc must return Ioc\("OVEN"\)'),
        ({"build_ioc": lambda *_: Ioc("STOVE")}, "build_ioc must return"),
        ({"build_ioc": lambda *_: 1 / 0}, r"build_ioc failed: ZeroDivisionError.*test_registry\.py:"),
        ({"build_ioc": lambda *_: with_pv("OVEN", "T:PERMIT")}, "telv and oven both have the PV T:PERMIT"),
        ({"screens": lambda *_: "oven.bob"}, "screens must return a list of Screen"),
    ],
)
def test_a_mistake_in_a_subsystem_is_named(install, monkeypatch, tmp_path, hooks, cause):
    subsystem = Subsystem(**{"config": Table, "build_ioc": lambda *_: Ioc("OVEN")} | hooks)
    monkeypatch.setitem(sys.modules, "oven", SimpleNamespace(SUBSYSTEM=subsystem, __package__=""))
    install("lab", "oven = oven:SUBSYSTEM")
    with pytest.raises(UserError, match=cause):
        facility = Facility({"telv": {"nodes": {"T": {}}}, "oven": {}}, "site.toml", tmp_path).check()
        site = Site(facility, tmp_path, ("telv", "oven"), listing=True)
        check_names(site)
        facility_screens(site)
