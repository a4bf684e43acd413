"""The address of a ClickHouse archive, and an archiver's part of its PVs."""

import re
from dataclasses import dataclass, field
from typing import Final, NamedTuple, Self
from urllib.parse import quote, unquote

from archiver.errors import BadRequest

PASSWORD_VARIABLE: Final = "IOCSUITE_CLICKHOUSE_PASSWORD"

_URL: Final = re.compile(
    r"(?i:clickhouse(s?))://(?:([^:/]*)(?::(.*))?@)?([^/@]+)(?:/([A-Za-z_]\w{0,99})?)?", re.ASCII
)
_SERVER: Final = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+)\]|((?:[\w-]{1,63}\.?){1,20}+))(?::([0-9]{1,5}))?", re.ASCII
)


@dataclass(frozen=True)
class Location:
    """The servers, database and login of a clickhouse:// address."""

    servers: tuple[tuple[str, int], ...]  # the shards, in order
    database: str
    user: str
    password: str = field(repr=False)
    secure: bool

    @classmethod
    def parse(cls, url: str) -> Self:
        """The error never quotes the address, which may hold a password."""
        match = _URL.fullmatch(url.strip())
        found = [_SERVER.fullmatch(each.strip()) for each in match[4].split(",")] if match else []
        if not match or not all(each and 0 < int(each[3] or 1) < 65536 for each in found):
            raise BadRequest(
                "expected clickhouse://[USER[:PASSWORD]@]HOST[:PORT][,HOST[:PORT]...][/DATABASE]"
            )
        usual = 8443 if match[1] else 8123
        servers = tuple((each[1] or each[2], int(each[3] or usual)) for each in found if each)
        if len(set(servers)) < len(servers):
            raise BadRequest("a server is named twice")
        user, password = unquote(match[2] or "default"), unquote(match[3] or "")
        return cls(servers, match[5] or "iocsuite", user, password, bool(match[1]))

    def __str__(self) -> str:
        """The address without its password."""
        user = "" if self.user == "default" else f"{quote(self.user, safe='')}@"
        servers = ",".join(
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in self.servers
        )
        return f"clickhouse{'s' * self.secure}://{user}{servers}/{self.database}"


class Part(NamedTuple):
    """The PVs whose id, divided by `of`, leaves `number` - 1."""

    number: int = 1
    of: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"([0-9]{1,4}) */ *([0-9]{1,4})", text.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise BadRequest("expected such as 2/3, for the second of three archivers")
        return cls(int(match[1]), int(match[2]))

    def has(self, pv: int) -> bool:
        return pv % self.of == self.number - 1


WHOLE: Final = Part()
