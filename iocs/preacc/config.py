"""The [preacc] table of the facility file."""

from typing import Annotated, Final, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.lightlink.descriptors import PARAMETERS
from iocs.config import DeviceAddress, Table

PAGES: Final = 6
LINES: Final = 8


def _fits_a_string(text: str) -> str:
    if len(text.encode()) > 39:
        raise ValueError("expected at most 39 bytes of text")
    return text


class Page(Table):
    """The title and the initial lines of a parameter page."""

    title: Annotated[str, AfterValidator(_fits_a_string)] = ""
    # Parameter numbers. 0 leaves a line empty.
    lines: tuple[Annotated[int, Field(ge=0, le=len(PARAMETERS), strict=True)], ...] = Field(
        default=(), max_length=LINES
    )


class PreaccConfig(Table):
    """The addresses of the stations, and the parameter pages."""

    dome: DeviceAddress | None = None
    timing: DeviceAddress | None = None
    ground: DeviceAddress | None = None
    pages: tuple[Page, ...] = Field((), max_length=PAGES)

    @model_validator(mode="after")
    def _both_links(self) -> Self:
        if (self.dome is None) != (self.timing is None):
            raise ValueError("expected both dome and timing, or neither")
        return self
