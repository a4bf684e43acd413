"""The supervisor's hold on one process: starting it, hearing from it, and starting it again."""

import asyncio
import contextlib
import json
import logging
import os
import re
import signal
import sys
import time
from collections.abc import Callable
from logging.handlers import RotatingFileHandler
from typing import Final

from iocsuite.facility.site import Site
from iocsuite.userio.terminal import say
from records.core.host import START_COUNT_VARIABLE

FIRST_DELAY: Final = 0.25
LONGEST_DELAY: Final = 30.0
STEADY_SECONDS: Final = 10.0  # a process that lived this long starts again without having to wait longer
STOP_SECONDS: Final = 10.0
_LOG_BYTES: Final = 5 << 20
# OpenBLAS's idle threads spin, and no matrix here is large. Pydantic would search every package for plugins.
_LOW_MEMORY_ENVIRONMENT: Final = {"OPENBLAS_NUM_THREADS": "1", "PYDANTIC_DISABLE_PLUGINS": "__all__"}
_ROUTINE = re.compile(r"\S+ \S+ (INFO|DEBUG) ")


def next_delay(previous: float | None, lived: float) -> float:
    """The wait before a restart: it doubles while the process keeps dying young."""
    if previous is None or lived >= STEADY_SECONDS:
        return FIRST_DELAY
    return min(2 * previous, LONGEST_DELAY)


class Throttle:
    """Keeps a flood, such as fifty stations lost at once, from burying everything else on the terminal."""

    LINES: Final = 6
    SECONDS: Final = 10.0

    def __init__(self, notice: str) -> None:
        self._notice = notice
        self._count = 0
        self._until = 0.0

    def admit(self, line: str, now: float) -> str | None:
        """The line, the notice in place of the first one held back, or nothing."""
        if now >= self._until:
            self._count, self._until = 0, now + self.SECONDS
        self._count += 1
        return line if self._count <= self.LINES else self._notice if self._count == self.LINES + 1 else None


class Child:
    """`state` is starting, running, restarting or stopped."""

    def __init__(self, name: str, site: Site, lock_fd: int, changed: Callable[[], None]) -> None:
        self.name = name
        self.state = "starting"
        self.restarts = 0
        self.archived: list[str] = []
        # The first start's outcome: None when it is ready, or why it never was.
        self.started: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        # Until this is set the process only imports, so that it is quick once the stage before it is ready.
        self.turn = asyncio.Event()
        self._site = site
        self._lock_fd = lock_fd
        self._changed = changed
        self._process: asyncio.subprocess.Process | None = None
        self._unshown: list[str] = []
        self._throttle = Throttle(f"more in {site.data / 'logs' / name}.log")
        (site.data / "logs").mkdir(exist_ok=True)
        self._log = RotatingFileHandler(site.data / "logs" / f"{name}.log", "a", _LOG_BYTES, 2, "utf-8", True)

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process is not None and self._process.returncode is None else None

    async def keep_running(self) -> None:
        """Until cancelled, or until the first start fails: that is a mistake for the user to see."""
        loop, delay = asyncio.get_running_loop(), None
        try:
            while True:
                began = loop.time()
                ending = await self._run_once()
                if not self.started.done():
                    self.started.set_result(self._unshown[-1] if self._unshown else ending)
                    return
                delay = next_delay(delay, loop.time() - began)
                say(f"{self.name} {ending}; starting it again in {delay:g} s")
                self._enter("restarting")
                await asyncio.sleep(delay)
                self.restarts += 1
        finally:
            self._enter("stopped")
            self._log.close()

    async def _run_once(self) -> str:
        reading, writing = os.pipe()
        environment = {**_LOW_MEMORY_ENVIRONMENT, **os.environ, **self._site.server_environment()}
        environment[START_COUNT_VARIABLE] = str(self.restarts + 1)
        try:
            # In a group of its own, so that Ctrl-C reaches only the supervisor, which stops things in order.
            process = self._process = await asyncio.create_subprocess_exec(
                sys.executable, "-P", "-m", "iocsuite.supervisor.process",
                self.name, str(self._site.data), str(writing),
                stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT,
                pass_fds=(writing, self._lock_fd), env=environment, process_group=0,
            )  # fmt: skip
        except OSError as error:
            os.close(reading)
            return f"could not be started ({error.strerror})"
        finally:
            os.close(writing)
        self._enter("starting")
        assert process.stdin is not None and process.stdout is not None
        releasing = asyncio.create_task(self._release(process.stdin))
        listening = asyncio.gather(self._hear_ready(reading), self._hear_output(process.stdout))
        try:
            code = await process.wait()
        finally:
            releasing.cancel()
            await _end(process)
            await listening
        return f"exited with status {code}" if code >= 0 else f"was killed by signal {-code}"

    async def _release(self, input_pipe: asyncio.StreamWriter) -> None:
        await self.turn.wait()
        input_pipe.write(b"\n")

    async def _hear_ready(self, fd: int) -> None:
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, os.fdopen(fd, "rb"))
        try:
            self.archived = json.loads(await reader.read())
        except ValueError:
            return  # it died first
        self._enter("running")
        if not self.started.done():
            self.started.set_result(None)
        for line in self._unshown:
            self._show(line)
        self._unshown.clear()

    async def _hear_output(self, output: asyncio.StreamReader) -> None:
        """Everything goes to the log file; the terminal gets warnings and errors."""
        while not output.at_eof():
            try:
                line = (await output.readline()).decode(errors="replace").rstrip()
            except ValueError:
                line = "(a line of more than 64 kB was left out)"
            if not line:
                continue
            self._log.emit(logging.makeLogRecord({"msg": line}))
            if _ROUTINE.match(line):
                continue
            if self.started.done():
                self._show(line)
            else:
                self._unshown = [*self._unshown[-100:], line]

    def _show(self, line: str) -> None:
        if (shown := self._throttle.admit(line, time.monotonic())) is not None:
            say(f"{self.name}: {shown}")

    def _enter(self, state: str) -> None:
        self.state = state
        self._changed()


async def _end(process: asyncio.subprocess.Process) -> None:
    if process.returncode is not None:
        return
    with contextlib.suppress(ProcessLookupError):
        process.terminate()
        process.send_signal(signal.SIGCONT)  # in case it is suspended
        try:
            await asyncio.wait_for(process.wait(), STOP_SECONDS)
        except TimeoutError:
            process.kill()
    await process.wait()
