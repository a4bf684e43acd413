import pytest
from pydantic import ValidationError

from iocs.alarms.config import AlarmsConfig


@pytest.mark.parametrize("key", ["timeout", "patience"])
def test_the_timeout_has_two_names(key):
    assert AlarmsConfig.model_validate({key: 7}).timeout == 7
    for wrong in (-1, True):
        with pytest.raises(ValidationError) as caught:
            AlarmsConfig.model_validate({key: wrong})
        assert [problem["loc"] for problem in caught.value.errors()] == [(key,)]


def test_both_names_of_the_timeout_are_refused():
    with pytest.raises(ValidationError, match="either timeout or patience"):
        AlarmsConfig.model_validate({"timeout": 7, "patience": 7})
