import pytest
from pydantic import ValidationError

from iocs.preacc.config import PreaccConfig
from iocs.preacc.settings import SettingsFile
from iocs.subsystem_ioc import SubsystemIoc


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"dome": "127.0.0.1:4001"}, "both dome and timing"),
        ({"pages": [{"lines": [53]}]}, "less than or equal to 52"),
        ({"pages": [{"lines": [1] * 9}]}, "at most 8"),
        ({"pages": [{}] * 7}, "at most 6"),
        ({"pages": [{"title": "µ" * 20}]}, "39 bytes"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValidationError, match=message):
        PreaccConfig.model_validate(table)


def opened(folder, **table):
    ioc = SubsystemIoc("PREACC", folder)
    return SettingsFile(ioc, PreaccConfig.model_validate(table)), ioc


def faults(ioc):
    return bytes(ioc["IOC:PREACC:STATE_MSG"].VAL).decode()


def test_version_1_of_the_settings_file_opens_and_keeps_the_other_station(tmp_path):
    (tmp_path / "settings.json").write_text('{"version": 1, "DOME": "1900' + " 0000" * 29 + '"}')
    opened(tmp_path)[0].save("GND", bytes(60))
    assert opened(tmp_path)[0].outputs == {"DOME": b"\x19" + bytes(59), "GND": bytes(60)}


@pytest.mark.parametrize("value", ['"19"', '"xx"', "7"])
def test_a_damaged_settings_file_is_named_and_set_aside(tmp_path, value):
    (tmp_path / "settings.json").write_text(f'{{"version": 1, "DOME": {value}}}')
    file, ioc = opened(tmp_path)
    assert file.outputs == {} and "settings.json is damaged" in faults(ioc)


def test_the_settings_of_one_dome_are_not_given_to_another(tmp_path):
    file, _ = opened(tmp_path)
    for station in ("DOME", "GND"):
        file.save(station, bytes(60))
    file, ioc = opened(tmp_path, dome="127.0.0.1:4001", timing="127.0.0.1:4002")
    assert list(file.outputs) == ["GND"] and "other hardware" in faults(ioc)


def test_a_file_that_cannot_be_written_is_logged_once(tmp_path, caplog):
    (tmp_path / "preacc").touch()
    file, _ = opened(tmp_path / "preacc")
    for _ in range(2):
        file.save("DOME", bytes(60))
    assert caplog.text.count("cannot be saved") == 1
