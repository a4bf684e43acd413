"""The `[archiver]` table of a facility file."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Final, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from archiver.errors import ArchiverError, BadRequest
from archiver.store.location import WHOLE, Location, Part
from archiver.text import read_text
from archiver.times import parse_duration
from drivers.link import interface_address

__all__ = ["ArchiverConfig", "RetentionRule", "load_config"]

REDUCTIONS: Final = ("firstSample", "lastSample", "mean", "median", "min", "max")
Port = Annotated[int, Field(ge=1, le=65535)]


class RetentionRule(BaseModel):
    """How long the PVs that match `pvs` keep their samples. The first rule that matches a PV decides."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    pvs: str = Field(min_length=1, description="A glob")
    name: str = Field("", description="Lets archivePV's policy parameter choose this rule")
    raw: str | None = Field(None, description="How long every sample is kept; for ever if left out")
    reduce: str | None = Field(None, description="What older samples become; they are deleted if left out")
    keep: str | None = Field(None, description="How long reduced samples are kept; for ever if left out")

    @field_validator("raw", "keep")
    @classmethod
    def _duration(cls, text: str | None) -> str | None:
        try:
            if text is not None and parse_duration(text) == 0:
                raise ValueError("expected a duration above zero")
        except BadRequest as error:
            raise ValueError(str(error)) from None
        return text

    @field_validator("reduce")
    @classmethod
    def _reduction(cls, text: str | None) -> str | None:
        if text is not None and not re.fullmatch(rf"({'|'.join(REDUCTIONS)})_[1-9][0-9]{{0,7}}", text):
            raise ValueError(f"expected one of {', '.join(REDUCTIONS)} with seconds, such as mean_60")
        return text

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.reduce and not self.raw:
            raise ValueError("reduce needs raw, the age at which samples are reduced")
        if self.keep and not self.reduce:
            raise ValueError("keep is for reduced samples: add reduce, or use raw alone to delete")
        if self.keep and self.raw and parse_duration(self.keep) < parse_duration(self.raw):
            raise ValueError("keep must be at least as long as raw")
        return self


class ArchiverConfig(BaseModel):
    """The archiver's settings: its ports, store, write buffer and retention rules."""

    model_config = ConfigDict(extra="forbid")

    port: Port = Field(17665, description="The HTTP port, for retrieval and management alike")
    extra_ports: list[Port] = Field([], description="More ports that serve the same, such as 17668")
    interface: str = Field("127.0.0.1", description="The address on which HTTP listens")
    token: str = Field("", repr=False, description="Calls that change anything must bring it")
    identity: str = Field("appliance0", min_length=1, description="The appliance's name in replies")
    health_prefix: str = Field("ARCH:", pattern=r"^[\w:;<>\[\]+{}-]{1,40}$", description="Of the health PVs")
    buffer_mb: float = Field(128, gt=0, le=65536, description="Memory for samples that cannot be written")
    retention: list[RetentionRule] = Field([], description="Without rules, nothing is deleted")
    store: str = Field(
        "", repr=False, description="A clickhouse:// address; by default SQLite in the data folder"
    )
    part: str = Field("1/1", description="With store, this archiver's part of the PVs, such as 2/3")

    @field_validator("store", "part")
    @classmethod
    def _shared(cls, text: str, info: ValidationInfo) -> str:
        try:
            if info.field_name == "store" and text:
                Location.parse(text)
            elif info.field_name == "part" and Part.parse(text) != WHOLE and info.data.get("store") == "":
                raise ValueError("archivers can share only a store in ClickHouse: set store too")
        except BadRequest as error:
            raise ValueError(str(error)) from None
        return text

    @field_validator("interface")
    @classmethod
    def _address(cls, text: str) -> str:
        return interface_address(text)


def load_config(path: Path | None, **overrides: object) -> ArchiverConfig:
    """The `[archiver]` table of a TOML file. Overrides that are not None replace its keys."""
    table = {} if path is None else _table(path)
    given = {key: value for key, value in overrides.items() if value is not None}
    try:
        return ArchiverConfig.model_validate(table | given)
    except ValidationError as error:
        first = error.errors()[0]
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        reason = "unknown key" if first["type"] == "extra_forbidden" else first["msg"]
        where = "" if first["loc"][0] in given else f"{path}: "
        raise ArchiverError(f"{where}archiver{key}: {reason.removeprefix('Value error, ')}") from None


def _table(path: Path) -> dict[str, object]:
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ArchiverError(f"{path}: {error}") from None
    except RecursionError:
        raise ArchiverError(f"{path}: values are nested too deeply") from None
    table = document.get("archiver")
    if not isinstance(table, dict):
        raise ArchiverError(f"{path}: expected an [archiver] table")
    return table
