"""The message server's access control list."""

from typing import Final, NamedTuple

_ANYONE: Final = "*"


class _Line(NamedTuple):
    prefix: str
    server: str
    accounts: tuple[str, ...]


class AccessList:
    """Lines of an object name's start, its server, and its accounts. The first line that fits decides.

    `*` stands for any object or any account. Raises ValueError.
    """

    def __init__(self, text: str) -> None:
        self._lines: list[_Line] = []
        for number, line in enumerate(text.splitlines(), 1):
            if not (words := line.partition("#")[0].split()):
                continue
            if len(words) < 3:
                raise ValueError(f"line {number}: expected an object name, a server and at least one account")
            prefix = words[0].removesuffix(_ANYONE)
            if earlier := next((each for each in self._lines if prefix.startswith(each.prefix)), None):
                hider = earlier.prefix or _ANYONE
                raise ValueError(f"line {number}: {words[0]} would never be reached: put it above {hider}")
            self._lines.append(_Line(prefix, words[1], tuple(words[2:])))

    def refusal(self, name: str, account: str) -> str | None:
        """Why `account` may not send to the object `name`, if it may not."""
        for line in self._lines:
            if name.startswith(line.prefix):
                allowed = _ANYONE in line.accounts or account in line.accounts
                return (
                    None if allowed else f"the account {account} has no privilege for {name} on {line.server}"
                )
        return f"the access list has no line for {name}"
