"""Facilities for tests: `iocsuite up --private` on free loopback ports, or IOCs in virtual time."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, NamedTuple, Self, TypeVar

import psutil

from iocsuite.drills.files import Entry, choose
from iocsuite.drills.model import Drill
from iocsuite.drills.reports import verdict
from iocsuite.drills.runner import Runner
from iocsuite.facility.addresses import free_port
from iocsuite.userio.errors import UserError
from iocsuite.userio.validation import validate
from iocsuite.virtual.facility import Put, VirtualFacility
from iocsuite.virtual.rules import Rules
from iocsuite.virtual.script import RuleBroken, replay
from records.ca import Client, ClientSettings

if TYPE_CHECKING:
    from iocsuite.virtual.operator import Played

__all__ = [
    "FacilityError",
    "PrivateFacility",
    "Put",
    "RuleBroken",
    "Rules",
    "VirtualFacility",
    "play",
    "replay",
]

T = TypeVar("T")

_START_SECONDS: Final = 150.0
_STOP_SECONDS: Final = 60.0
_PV_SECONDS: Final = 30.0


def play(rules: type[Rules], runs: int = 50, steps: int = 20, seed: int = 1) -> "Played":
    """Let the random operator play. Raises RuleBroken, with a short script for `replay`. It needs hypothesis."""
    try:
        from iocsuite.virtual import operator
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("the random operator needs hypothesis: pip install hypothesis") from error
    return operator.play(rules, runs, steps, seed)


class FacilityError(RuntimeError):
    """The facility, or one of its processes, did not start."""


class Ports(NamedTuple):
    """The ports on which one private facility listens."""

    ca: int
    http: int
    web: int
    repeater: int
    pva: int
    pva_search: int

    @classmethod
    def free(cls) -> Self:
        ports: set[int] = set()
        while len(ports) < len(cls._fields):
            ports.add(free_port())
        return cls(*ports)

    def environment(self) -> dict[str, str]:
        """Keeps any EPICS client or server on loopback, and on these ports."""
        environment = {
            "EPICS_CA_SERVER_PORT": str(self.ca),
            "EPICS_CAS_SERVER_PORT": str(self.ca),
            "EPICS_CA_REPEATER_PORT": str(self.repeater),
            "EPICS_PVA_SERVER_PORT": str(self.pva),
            "EPICS_PVA_BROADCAST_PORT": str(self.pva_search),
        }
        for protocol in ("CA", "PVA"):
            environment |= {
                f"EPICS_{protocol}_AUTO_ADDR_LIST": "NO",
                f"EPICS_{protocol}_ADDR_LIST": "127.0.0.1",
                f"EPICS_{protocol}S_INTF_ADDR_LIST": "127.0.0.1",
                f"EPICS_{protocol}S_AUTO_BEACON_ADDR_LIST": "NO",
                f"EPICS_{protocol}S_BEACON_ADDR_LIST": "127.0.0.1",
            }
        return environment


class PrivateFacility:
    """Use it in a `with` block. `only` and `file` are as for `iocsuite up`. Give `env` to its clients."""

    def __init__(
        self,
        data: Path | str,
        only: str | Sequence[str] | None = None,
        file: Path | str | None = None,
        ports: Ports | None = None,
    ) -> None:
        ports = ports or Ports.free()
        only = only if only is None or isinstance(only, str) else ",".join(only)
        self.data = Path(data)
        self.ca_port, self.http_port, self.web_port = ports.ca, ports.http, ports.web
        inherited = {name: value for name, value in os.environ.items() if not name.endswith("_NAME_SERVERS")}
        self.env = inherited | ports.environment()
        self.output: list[str] = []
        self.arguments = [
            "up", *([str(file)] if file else []), "--private", "--data", str(data), *(["--only", only] if only else []),
            "--ca-port", str(ports.ca), "--http-port", str(ports.http), "--web-port", str(ports.web),
        ]  # fmt: skip

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> None:
        """Returns once every PV can be read. Raises FacilityError."""
        self.output = []
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "iocsuite", *self.arguments], env=self.env, text=True, errors="replace",
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        )  # fmt: skip
        self._reader = threading.Thread(target=self._read_output, daemon=True)
        self._reader.start()
        try:
            _wait(lambda: self.said("ready") or not self._reader.is_alive(), _START_SECONDS)
            if not self.said("ready"):
                raise FacilityError("the facility did not start:\n" + "".join(self.output))
        except BaseException:
            self.stop()
            raise

    def _read_output(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as lines:
            for line in lines:
                self.output.append(line)

    def said(self, start: str) -> bool:
        """Whether the supervisor has printed a line that starts so."""
        return any(line.startswith(start) for line in self.output)

    def stop(self) -> int:
        """Returns the supervisor's exit status."""
        self.process.terminate()
        try:
            return self.process.wait(_STOP_SECONDS)
        finally:
            self.process.kill()
            self._reader.join()

    def status(self) -> dict[str, dict[str, Any]]:
        """The pid, state and restarts of each process, by name."""
        return {row["name"]: row for row in json.loads((self.data / "status.json").read_text())["processes"]}

    def device_port(self, device: str) -> int:
        """The loopback port of a simulated device, such as "telv.TEL2"."""
        return int(json.loads((self.data / "addresses.json").read_text())["ports"][device])

    def kill(self, name: str) -> None:
        """kill -9 one process, and wait until its successor is ready. Raises FacilityError."""
        pid = self.status()[name]["pid"]
        if pid is None:  # to psutil, that would mean this process
            raise FacilityError(f"{name} is not running")
        psutil.Process(pid).kill()
        if not _wait(
            lambda: (row := self.status()[name])["pid"] != pid and row["state"] == "running", _START_SECONDS
        ):
            raise FacilityError(f"{name} did not come back:\n" + "".join(self.output))

    def client(self) -> Client:
        """For `async with`."""
        return Client(ClientSettings.from_environment(self.env))

    def get(self, name: str, *, as_text: bool = False) -> Any:
        """A PV's value. Raises ChannelError."""
        return self._ask(lambda client: client.get(name, as_text=as_text, timeout=_PV_SECONDS)).value

    def put(self, name: str, value: Any) -> None:
        """Write, and wait until the IOC has processed it. Raises ChannelError."""
        self._ask(lambda client: client.put(name, value, timeout=_PV_SECONDS))

    def expect(self, name: str, **keys: Any) -> None:
        """One `expect` step of a drill, as in expect("TEL2:PERMIT", equals=0, within=2). Raises AssertionError."""

        __tracebackhide__ = True
        try:
            drill = validate(Drill, {"steps": [{**keys, "expect": name}]}, "expect", name)
        except UserError as error:
            raise ValueError(str(error)) from None
        self._run_drills([Entry(name, Path(), drill)], 1)

    def drill(self, *arguments: Path | str, slack: float = 1) -> None:
        """Run the drills that `iocsuite drill` would. Raises AssertionError unless they all pass."""

        __tracebackhide__ = True
        try:
            entries = choose([str(argument) for argument in arguments])
        except UserError as error:
            raise ValueError(str(error)) from None
        self._run_drills(entries, slack)

    def _run_drills(self, entries: list[Entry], slack: float) -> None:
        __tracebackhide__ = True
        runner = Runner(ClientSettings.from_environment(self.env), self.status().keys(), slack)
        results = _complete(lambda: runner.run(entries, lambda result: None))
        tried = [result for result in results if not result.lacks_subsystem]
        if bad := [result for result in tried or results if result.outcome != "passed"]:
            raise AssertionError("\n".join(map(verdict, bad)))

    def _ask(self, request: Callable[[Client], Awaitable[T]]) -> T:
        async def ask() -> T:
            async with self.client() as client:
                return await request(client)

        return _complete(ask)


def _complete(start: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """In a thread, so that it also works from a test that runs in an event loop."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: asyncio.run(start())).result()


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return met
