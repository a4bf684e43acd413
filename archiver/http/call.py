"""One request's parameters, and the table that routes calls by name."""

from __future__ import annotations

import json
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final, NamedTuple
from urllib.parse import parse_qsl

from aiohttp import web

from archiver import names
from archiver.core import Archiver
from archiver.errors import BadRequest
from archiver.search import Matcher
from archiver.text import decode
from archiver.times import parse_time

_OUTSIDE_PARENTHESES: Final = re.compile(r"(?:[^,(]|\([^)]*\)?)++")


class Call:
    """One HTTP request, with checked access to its parameters and to the PVs that it names."""

    def __init__(self, request: web.Request, body: bytes, archiver: Archiver, matcher: Matcher) -> None:
        self.request, self.archiver, self.matcher = request, archiver, matcher
        self.registry = archiver.registry
        self.now = time.time_ns()
        self._parameters = list(request.query.items())
        self.entries: list[dict[str, Any]] = []  # what a POST lists; each has the key "pv"
        if text := decode(body).removeprefix("\ufeff").strip():
            self._read_body(text, request.content_type)

    def _read_body(self, text: str, content_type: str) -> None:
        if content_type == "application/json" or re.match(r"""\[\s*["{\]]""", text):
            self.entries = _json_entries(text)
        elif content_type != "text/plain" and "=" in text:
            self._parameters += parse_qsl(text)
        else:
            self.entries = [{"pv": name} for line in text.splitlines() for name in _split(line)]

    def all(self, key: str) -> list[str]:
        return [value for name, value in self._parameters if name == key and value]

    def get(self, key: str, default: str = "") -> str:
        return next(iter(self.all(key)), default)

    def require(self, key: str) -> str:
        if value := self.get(key):
            return value
        raise BadRequest(f"the parameter {key} is missing")

    def flag(self, key: str) -> bool:
        return self.get(key).lower() == "true"

    def moment(self, key: str, default: int | None = None) -> int:
        if default is not None and not self.get(key):
            return default
        text = self.require(key)
        try:
            return parse_time(text, self.now)
        except BadRequest as error:
            raise BadRequest(f"{key}: {error}") from None

    def limit(self, default: int | None) -> int | None:
        """None for no limit, which the client spells -1."""
        text = self.get("limit")
        if text and not re.fullmatch(r"-1|[0-9]{1,18}", text):
            raise BadRequest(f"limit: expected a count, or -1 for all, found {text[:40]!r}")
        return default if not text else None if text == "-1" else int(text)

    def name(self, key: str = "pv") -> str:
        return names.normalize(self.require(key))

    def listed(self) -> list[str]:
        """The names in the body and in `pv` parameters, as they were written."""
        return [entry["pv"] for entry in self.entries] + [
            name for each in self.all("pv") for name in _split(each)
        ]

    async def expanded(self, default_limit: int | None = None) -> list[str]:
        """The listed names, with the known names that `regex` or a glob matches in place of these."""
        listed, matches = self.listed(), []
        if globs := [name for name in listed if names.is_glob(name)]:
            matches = await self.matcher.globs(globs, self.registry.names())
        elif regex := self.get("regex"):
            matches = await self.matcher.regex(regex, self.registry.names())
        elif not listed and not self.request.body_exists:
            raise BadRequest("the parameter pv is missing")
        plain = [name for name in listed if not names.is_glob(name)]
        return list(dict.fromkeys(plain + matches[: self.limit(default_limit)]))


def _split(text: str) -> list[str]:
    return [name for part in _OUTSIDE_PARENTHESES.findall(text) if (name := part.strip())]


def _json_entries(text: str) -> list[dict[str, Any]]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"the body is not JSON: {error}") from None
    if isinstance(document, list):
        entries = [entry if isinstance(entry, dict) else {"pv": entry} for entry in document]
        if all(isinstance(entry.get("pv"), str) for entry in entries):
            return entries
    raise BadRequest('expected a JSON array of PV names, or of objects such as {"pv": NAME}')


Handler = Callable[[Call], Awaitable[object]]  # returns a response, or what to send as JSON


class Route(NamedTuple):
    """A call's handler, and whether the call changes anything."""

    handler: Handler
    changes: bool


class Calls(dict[str, Route]):
    """The table of routes under one URL prefix, by the name of the call."""

    def add(self, *names: str, changes: bool = False) -> Callable[[Handler], Handler]:
        """A call that `changes` anything is authorized first, and runs under the registry's lock."""

        def register(handler: Handler) -> Handler:
            self.update(dict.fromkeys(names, Route(handler, changes)))
            return handler

        return register
