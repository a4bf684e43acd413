import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocs.bpm.config import BpmConfig
from iocs.bpm.project import MAX_BYTES, ProjectError, parse_project, project_of
from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from iocsuite.userio.errors import UserError

TEXT = """\
<project>id=3,name=trial</project>
<filler>id=50,name=f,hostname=pc,rngsize=900,shmbdid=0,file=/dev/shm0</filler>
<emaev>id=51,name=e1,hostname=north,shmbdid=16,fillerid=50,master=0,exec=emaev</emaev>
<signal>id=5101,emaevid=51,type=float,kind=1,signame=li_mon_bpm_m2_1/posx</signal>
<signal>id=5102,emaevid=51,type=float,kind=1,signame=li_mon_bpm_m2_1/posy,action=0</signal>
.....
<emaev>id=52,name=e2,hostname=south,shmbdid=17,fillerid=50,master=1,exec=emaev</emaev>
<signal>id=5201,emaevid=52,type=float,kind=1,signame=li_mon_bpm_h0_2/voltage3</signal>
<signal>id=5202,emaevid=52,type=float,kind=1,signame=li_mon_bpm_h0_1/average</signal>
"""


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(",", " ,\n  ").encode("utf-8-sig"),
        f"# réglage\n{TEXT}".encode("cp1252"),
    ],
)
def test_a_project_file(tmp_path, data):
    (tmp_path / "p.prj").write_bytes(data)
    project = project_of(BpmConfig(project="p.prj"), tmp_path)
    assert (project.master, project.ring_size) == ("south", 900)
    assert project.nodes == {"north": ["M2_1"], "south": ["H0_2", "H0_1"]}
    assert project.active == {("M2_1", "X"), ("H0_2", "V3"), ("H0_1", "AVG")}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("master=0", "master=1", "p:7: north is already the master"),
        ("master=1", "master=0", "p: no <emaev> has master=1"),
        ("rngsize=900", "rngsize=lots", "p:2: expected rngsize= to be a whole number"),
        ("rngsize=900,", "", "p:2: <filler> has no rngsize="),
        ("id=5202", "id=5101", "p:9: this id is already used at p:4"),
        ("5201,emaevid=52", "5201,emaevid=53", "p:8: no <emaev> has id=53"),
        ("voltage3", "voltage5", "p:8: expected signame="),
        ("h0_1", "m2_1", "p:9: M2_1 is already read by north"),
        (".....", "<poller>id=1</poller>", "p:6: expected one of project"),
        ("</project>", "", "p:1: expected <tag>"),
        ("name=trial", "trial", "p:1: expected key=value"),
    ],
)
def test_mistakes_are_named_with_their_line(old, new, message):
    with pytest.raises(ProjectError, match=re.escape(message)):
        parse_project(TEXT.replace(old, new), "p")


def test_missing_and_huge_files(tmp_path):
    with pytest.raises(ProjectError, match="No such file"):
        project_of(BpmConfig(project="p.prj"), tmp_path)
    (tmp_path / "p.prj").write_bytes(b" " * (MAX_BYTES + 1))
    with pytest.raises(ProjectError, match="at most"):
        project_of(BpmConfig(project="p.prj"), tmp_path)


@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text("<>/=,.#\n 01aé", max_size=5))
def test_damage_gives_a_project_or_an_error(at, length, text):
    with contextlib.suppress(ProjectError):
        project = parse_project(TEXT[:at] + text + TEXT[at + length :], "p")
        assert project.master in project.nodes


def test_a_facility_finds_its_project_beside_its_file(tmp_path):
    (tmp_path / "p.prj").write_text(TEXT)
    (tmp_path / "facility.toml").write_text('[bpm]\nproject = "p.prj"\n')
    site = Site(Facility.read(tmp_path), tmp_path, ("bpm",), listing=True)
    assert {"LI:BPM:NORTH:LOST", "LI:BPM:M2_1:X"} <= set(build_ioc("bpm", site).records)
    assert "SIM:LI:BPM:SOUTH:MISS" in build_ioc("simulator", site).records
    (tmp_path / "p.prj").write_text(TEXT + "oops")
    with pytest.raises(UserError, match=r"p\.prj:10: expected"):
        build_ioc("bpm", site)
