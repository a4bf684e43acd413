"""The `[console]` table of a facility file."""

from pydantic import BaseModel, ConfigDict, Field, field_validator

from drivers.link import interface_address

__all__ = ["ConsoleConfig"]


class ConsoleConfig(BaseModel):
    """Where the console listens, and the token that allows changes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    port: int = Field(8080, ge=1, le=65535, strict=True, description="The HTTP port")
    interface: str = Field("127.0.0.1", description="The address on which it listens")
    token: str = Field("", repr=False, max_length=200, description="Whoever changes anything must bring it")

    @field_validator("interface")
    @classmethod
    def _address(cls, text: str) -> str:
        return interface_address(text)
