import socket

import pytest

from iocsuite.facility.addresses import AddressBook
from iocsuite.supervisor.child import Throttle, next_delay
from tests.support.facility import iocsuite


@pytest.fixture
def site(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("[facility]\nca_port = 15555\n[telv.nodes.LAB]\nchannels = 2\n")
    return path


def test_init_writes_a_file_that_works_and_never_overwrites_one(tmp_path):
    assert iocsuite("init", tmp_path / "new").returncode == 0
    path = tmp_path / "new" / "facility.toml"
    assert "EPICS_CA_SERVER_PORT=5064" in iocsuite("env", "--facility", path, cwd=tmp_path).stdout
    path.write_text("# mine")
    again = iocsuite("init", tmp_path / "new")
    assert (again.returncode, path.read_text()) == (1, "# mine")
    assert "already exists" in again.stderr


def test_pvs_lists_type_units_and_description_and_leaves_no_files(site):
    listing = iocsuite("pvs", "LAB:*:VOLT", "--facility", site, cwd=site.parent).stdout
    assert listing.splitlines() == [
        "LAB:VAC1:VOLT  ai  V  Gauge output",
        "LAB:VAC2:VOLT  ai  V  Gauge output",
    ]
    assert list(site.parent.iterdir()) == [site]


def test_screens_come_with_settings_for_this_facility(site):
    folder = site.parent / "screens"
    assert iocsuite("screens", folder, "--facility", site).returncode == 0
    assert {"main.bob", "telv.bob", "telv_LAB.bob"} <= {path.name for path in folder.iterdir()}
    settings = (folder / "settings.ini").read_text().splitlines()
    assert {"org.phoebus.pv.ca/server_port=15555", "org.phoebus.pv.ca/auto_addr_list=false"} <= set(settings)


def test_an_iocs_records_can_be_dumped(site):
    dump = iocsuite("ioc", "telv", "--facility", site, "--dump-db", cwd=site.parent).stdout
    assert 'record(ao, "LAB:VAC2:HI_SP")' in dump


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["up", "absent.toml"], "absent.toml: No such file or directory"),
        (["up", "--facility", "site.toml", "--only", "telw"], "did you mean telv?"),
        (["up", "site.toml", "--data", "site.toml"], "cannot use the data folder"),
        (["up", "site.toml", "--facility", "site.toml"], "one facility file"),
        (["status"], "no facility is running in iocsuite-data"),
        (["pvs", "NOPE", "--facility", "site.toml"], "no PV matches 'NOPE'"),
    ],
)
def test_a_mistake_gets_one_line(site, arguments, complaint):
    result = iocsuite(*arguments, cwd=site.parent)
    assert result.returncode == 1
    assert complaint in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_mistyped_data_folder_is_named(tmp_path):
    assert "no facility is running in dta" in iocsuite("env", "--data", "dta", cwd=tmp_path).stderr
    assert iocsuite("env", cwd=tmp_path).stderr == ""
    assert "in dta/snapshots" in iocsuite("snapshot", "list", "--data", "dta", cwd=tmp_path).stdout


def test_restarts_back_off_until_a_process_stays_up():
    delays = [next_delay(None, 0)]
    for _ in range(8):
        delays.append(next_delay(delays[-1], lived=1))
    assert delays == [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30]
    assert next_delay(30, lived=60) == 0.25


def test_a_flood_of_warnings_is_cut_short_for_a_while():
    throttle = Throttle("see the log")
    assert [throttle.admit("lost", 100 + tick) for tick in range(9)] == ["lost"] * 6 + [
        "see the log",
        None,
        None,
    ]
    assert throttle.admit("lost", 110) == "lost"


def test_a_device_keeps_its_port_unless_another_program_has_taken_it(tmp_path):
    book = AddressBook(tmp_path)
    kept, taken = book.port("kept"), book.port("taken")
    with socket.create_server(("127.0.0.1", taken)):
        book.forget_taken()
        assert AddressBook(tmp_path).port("kept") == kept
        assert AddressBook(tmp_path).port("taken") != taken
