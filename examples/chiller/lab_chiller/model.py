"""The simulated chiller."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable

HALL_DEGREES = 35.0
SETTLING_SECONDS = 1.0


class Chiller:
    """The water tends to the setting, or to the hall's temperature while the compressor has failed."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._time = clock()
        self._degrees = self._setting = 20.0
        self._failed = False

    def fail(self, failed: bool) -> None:
        self._advance()
        self._failed = failed

    def _advance(self) -> None:
        before, self._time = self._time, self._clock()
        goal = HALL_DEGREES if self._failed else self._setting
        self._degrees = goal + (self._degrees - goal) * math.exp((before - self._time) / SETTLING_SECONDS)

    def answer(self, request: str) -> str:
        self._advance()
        if request == "TEMP?":
            return f"{self._degrees:.2f}"
        with contextlib.suppress(ValueError):
            if request.startswith("SET ") and 5 <= (degrees := float(request[4:])) <= 25:
                self._setting = degrees
                return "OK"
        return "expected TEMP?, or SET with 5 to 25 degC"

    @contextlib.asynccontextmanager
    async def serving(self, address: tuple[str, int]) -> AsyncIterator[None]:
        async def reply(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with contextlib.closing(writer):
                request = (await reader.readline()).decode(errors="replace").strip()
                writer.write(f"{self.answer(request)}\n".encode())

        async with await asyncio.start_server(reply, *address):
            yield
