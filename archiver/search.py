"""Matching names against a client's regular expression, which cannot be trusted to finish.

Python's `re` cannot be interrupted and holds the interpreter's lock, and linear-time engines lack the
look-arounds that Grafana's users write. So a child process does the matching, on a budget of CPU time.
"""

import asyncio
import re
import signal
import sys
from collections.abc import Iterable, Sequence
from typing import Final

from archiver.errors import ArchiverError, BadRequest
from archiver.names import glob_pattern

MAX_PATTERN: Final = 1 << 16
_BASE_SECONDS: Final = 0.5
_SECONDS_A_NAME: Final = 2e-5
_AT_ONCE: Final = 8
_INVALID: Final = 3

_CHILD: Final = f"""
import os, re, resource, signal, sys
os.nice(5)
try:
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
except (ValueError, OSError):
    pass
pattern, *names = sys.stdin.buffer.read().decode().split("\\0")
signal.setitimer(signal.ITIMER_PROF, float(sys.argv[1]))
try:
    sys.stdout.buffer.write("\\0".join(sorted(filter(re.compile(pattern).fullmatch, names))).encode())
except (re.error, OverflowError, RecursionError, MemoryError) as error:
    sys.stdout.buffer.write((str(error) or "it needs too much memory").encode())
    sys.exit({_INVALID})
"""
_JAVA_ONLY: Final = re.compile(r"\\Q(.*?)(?:\\E|\Z)|\\p\{(\w+)\}|\\.|\(\?i\)|\(\?<(?=[A-Za-z])", re.DOTALL)
_CLASSES: Final = {
    "Alpha": "[A-Za-z]",
    "Alnum": "[A-Za-z0-9]",
    "Digit": "[0-9]",
    "Lower": "[a-z]",
    "Upper": "[A-Z]",
}


def from_java(pattern: str) -> str:
    """Python's spelling of the Java forms that people use on PV names."""
    flags = []

    def translate(match: re.Match[str]) -> str:
        if match[1] is not None:
            return re.escape(match[1])
        if match[0] == "(?i)":  # Python takes it only at the start, and Phoebus puts .* there
            flags.append(match[0])
            return ""
        return "(?P<" if match[0] == "(?<" else _CLASSES.get(match[2], match[0])

    body = _JAVA_ONLY.sub(translate, pattern)
    return "".join(flags[:1]) + body


class Matcher:
    """Matches PV names against a client's regular expression or globs, within a time limit."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(_AT_ONCE)

    async def regex(self, pattern: str, names: Sequence[str]) -> list[str]:
        """The names that match as a whole, sorted."""
        return await self._match(from_java(_bounded(pattern)), names)

    async def globs(self, globs: Iterable[str], names: Sequence[str]) -> list[str]:
        return await self._match("|".join(map(glob_pattern, _bounded(",".join(globs)).split(","))), names)

    async def _match(self, pattern: str, names: Sequence[str]) -> list[str]:
        budget = _BASE_SECONDS + _SECONDS_A_NAME * len(names)
        async with self._slots:
            child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", "-c", _CHILD, str(budget)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,
            )
            output, _ = await child.communicate("\0".join((pattern, *names)).encode(errors="replace"))
        if child.returncode == -signal.SIGPROF:
            raise BadRequest(f"the pattern takes more than {budget:.1f} s to match: simplify it")
        if child.returncode == _INVALID:
            raise BadRequest(f"not a usable regular expression: {output.decode()}")
        if child.returncode:
            raise ArchiverError(f"the search ended with status {child.returncode}")
        return output.decode().split("\0") if output else []


def _bounded(pattern: str) -> str:
    if len(pattern) > MAX_PATTERN or "\0" in pattern:
        raise BadRequest(f"a pattern is at most {MAX_PATTERN} characters, without NUL")
    return pattern
