"""Installed subsystems that cannot work are named, and harm no facility that does without them."""

import pytest

from iocsuite.drills import files
from iocsuite.facility import registry
from iocsuite.facility.file import Facility, template_text
from iocsuite.userio.errors import UserError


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
