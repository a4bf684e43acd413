import pytest
from pydantic import ValidationError

from iocs.preacc.config import PreaccConfig
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from iocsuite.subsystems.preacc.settings import SettingsFile
from iocsuite.userio.errors import UserError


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


def settings_file(data):
    return SettingsFile(Site(Facility.read(None), data, ("preacc",)))


def stored_at(data):
    (data / "preacc").mkdir()
    return data / "preacc" / "settings.json"


def test_version_1_of_the_settings_file_opens_and_keeps_the_other_station(tmp_path):
    path = stored_at(tmp_path)
    path.write_text('{"version": 1, "DOME": "1900' + " 0000" * 29 + '"}')
    file = settings_file(tmp_path)
    file.load()
    file.save("GND", bytes(60))
    assert settings_file(tmp_path).load() == {"DOME": b"\x19" + bytes(59), "GND": bytes(60)}


@pytest.mark.parametrize("value", ['"19"', '"xx"', "7"])
def test_a_damaged_settings_file_is_named(tmp_path, value):
    path = stored_at(tmp_path)
    path.write_text(f'{{"version": 1, "DOME": {value}}}')
    with pytest.raises(UserError, match=r"settings\.json: DOME: expected 60 bytes"):
        settings_file(tmp_path).load()


def test_a_file_that_cannot_be_written_is_logged_once(tmp_path, caplog):
    (tmp_path / "preacc").touch()
    file = settings_file(tmp_path)
    for _ in range(2):
        file.save("DOME", bytes(60))
    assert caplog.text.count("cannot be saved") == 1
