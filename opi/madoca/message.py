"""The text of messages and replies. No I/O."""

import os
import pwd
import re
import socket
from typing import Final, NamedTuple

MAX_LENGTH: Final = 255
VERBS: Final = ("put", "set", "get")
_SUBJECT: Final = re.compile(r"[0-9]+_.+_(?P<account>[^_]+)_[^_]+")


class MessageError(ValueError):
    """The text is no S/V/O/C message, so there is nobody to answer."""


class Message(NamedTuple):
    """A parsed S/V/O/C command, with the account that sent it."""

    subject: str
    verb: str
    object: str
    complement: str
    account: str


class Reply(NamedTuple):
    """As text it is O/V/S/C. `reason` explains a failure, and is no part of that text."""

    object: str
    verb: str
    subject: str
    complement: str
    reason: str = ""

    @property
    def ok(self) -> bool:
        return not self.reason

    def __str__(self) -> str:
        return "/".join(self[:4])


def parse(text: str) -> Message:
    """Without an S, or with one that names no account, the sender is this process. Raises MessageError."""
    text = text.strip()
    if len(text) > MAX_LENGTH or not (text.isascii() and text.isprintable()):
        raise MessageError(f"a message is at most {MAX_LENGTH} characters of printable ASCII")
    parts = [part.strip() for part in text.split("/")]
    if parts[0] in VERBS or len(parts) == 3:
        parts.insert(0, f"{os.getpid()}_iocsuite_{_own_account()}_{socket.gethostname().partition('.')[0]}")
        account = _own_account()
    else:
        account = found["account"] if (found := _SUBJECT.fullmatch(parts[0])) else _own_account()
    if len(parts) < 4 or not all(parts):
        raise MessageError(f"expected [S/]V/O/C, as in put/li_mag_st01x/1.2A, found {text!r}")
    subject, verb, name, *complement = parts  # a unit such as A/s has a slash
    return Message(subject, verb, name, "/".join(complement), account)


def _own_account() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())
