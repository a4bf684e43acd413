"""Reading the text of a link."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any, Final

from records.core.convert import Dbf
from records.core.errors import DatabaseError
from records.core.link import NO_LINK, Link
from records.links.constant import ArrayLink, ConstantLink, NumberLink, TextLink

MAX_JSON_DEPTH: Final = 16
_LONGEST_INTEGER: Final = 100  # characters

_NUMBER = re.compile(
    r"[-+]?(0x[0-9a-f]+|([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?|nan)", re.IGNORECASE
)
_JSON_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w+\-.]+|,\s*(?=[\]}])|[\[\]{}]""")


@dataclass(frozen=True, slots=True)
class Target:
    """A process variable, and how a link treats it."""

    name: str
    process: str  # NPP, PP, CA, CP or CPP
    severity: str  # NMS, MS, MSS or MSI

    def text(self, dbf: Dbf) -> str:
        """The link as base prints it."""
        if dbf is Dbf.FWDLINK:
            return f"{self.name} CA" if self.process == "CA" else self.name
        return f"{self.name} {self.process} {self.severity}"


def _number(word: str) -> int | float:
    if len(word) < _LONGEST_INTEGER and ("x" in word.lower() or word.lstrip("+-").isdecimal()):
        return int(word, 16 if "x" in word.lower() else 10)
    return math.inf if "x" in word.lower() else float(word)


def relaxed_json(text: str) -> Any:
    """JSON as EPICS takes it: with bare words, single quotes, hex numbers and trailing commas."""
    depth = 0

    def strict(token: re.Match[str]) -> str:
        nonlocal depth
        word = token[0]
        if word in "[]{}":
            depth += 1 if word in "[{" else -1
            if depth > MAX_JSON_DEPTH:
                raise ValueError(f"nested more than {MAX_JSON_DEPTH} deep")
            return word
        if word[0] == ",":
            return ""
        if word[0] == '"' or word in ("true", "false", "null"):
            return word
        if word[0] == "'":
            return (
                '"' + re.sub(r'\\.|"', lambda m: {"\\'": "'", '"': '\\"'}.get(m[0], m[0]), word[1:-1]) + '"'
            )
        return json.dumps(_number(word) if _NUMBER.fullmatch(word) else word)

    return json.loads(_JSON_TOKEN.sub(strict, text))


def parse_link(text: str, dbf: Dbf) -> Link | Target:
    """A finished link if `text` names no process variable. Raises DatabaseError."""
    text = text.strip()
    if not text:
        return NO_LINK
    if _NUMBER.fullmatch(text):
        return NumberLink(text, [_number(text)])
    if text[0] + text[-1] in ("[]", "{}"):
        return _json_link(text)
    if text[0] in "@#":
        raise DatabaseError(f"{text!r} is a hardware address, which needs a DTYP with device support")
    name, _, modifiers = text.replace("\t", " ").partition(" ")
    process = next((word for word in ("NPP", "CPP", "PP", "CA", "CP") if word in modifiers), "NPP")
    severity = next((word for word in ("NMS", "MSI", "MSS", "MS") if word in modifiers), "NMS")
    if dbf is not Dbf.INLINK and process in ("CP", "CPP"):
        process = "NPP"
    return Target(name, process, severity)


def _json_link(text: str) -> Link:
    try:
        value = relaxed_json(text)
    except ValueError as error:
        raise DatabaseError(f"bad JSON in link {text[:80]!r}: {error}") from None
    if isinstance(value, dict):
        if not value:
            return NO_LINK
        if list(value) != ["const"]:
            raise DatabaseError(f"JSON link type {next(iter(value))!r} is not supported, only 'const'")
        value = value["const"]
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str | int | float) for item in values):
        raise DatabaseError(f"constant link {text[:80]!r} may hold only numbers or strings")
    if text[0] == "{" and {type(item) for item in values} == {int, float}:
        values = [float(item) for item in values]
    kind = ArrayLink if text[0] == "[" else TextLink if isinstance(value, str) else ConstantLink
    return kind(text, values)
