"""Parts from which each IOC describes its table of the facility file."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, field_validator

from drivers.link import Address


class Table(BaseModel):
    """A table that refuses unknown keys, so that a misspelt one is not silently left at its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _truth_is_no_number(cls, value: object, info: ValidationInfo) -> object:
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and kind in (int, float):
            raise ValueError("expected an integer" if kind is int else "expected a number")
        return value


def _host_and_port(text: object) -> Address:
    host, _, port = text.strip().rpartition(":") if isinstance(text, str) else ("", "", "")
    if not (host and port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise ValueError('expected "host:port"')
    return host, int(port)


def _name_part(text: str) -> str:
    if not (0 < len(text) <= 20 and text.isascii() and text.replace("_", "").replace("-", "").isalnum()):
        raise ValueError("expected a name of 1 to 20 letters, digits, _ or -")
    return text


# Where real hardware is. A device without one is played by the simulator.
DeviceAddress = Annotated[Address, BeforeValidator(_host_and_port)]
# One of the parts between the colons of a PV name.
NamePart = Annotated[str, AfterValidator(_name_part)]
