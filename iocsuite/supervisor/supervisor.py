"""Running a facility: a process for the simulator and for each subsystem."""

import asyncio
import contextlib
import os
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final

from iocsuite.facility import registry
from iocsuite.facility.addresses import AddressBook
from iocsuite.facility.files import read_json, write_json
from iocsuite.facility.running import supervisor_pid
from iocsuite.facility.site import Site
from iocsuite.facility.subsystem import SIMULATOR, Stage
from iocsuite.supervisor.child import Child
from iocsuite.supervisor.host_plan import plan_hosts
from iocsuite.supervisor.preflight import check_installed, check_ports, claim_folder
from iocsuite.userio.errors import UserError
from iocsuite.userio.terminal import say
from records.core.tasks import cancel_all

START_SECONDS: Final = 120.0
_STATUS: Final = "status.json"
_VERSION: Final = 1


def read_status(data: Path) -> list[dict[str, Any]] | None:
    """A row for each process, or None if no facility runs in `data`."""
    pid, saved = supervisor_pid(data), read_json(data / _STATUS, _VERSION, supervisor=int, processes=list)
    return (
        saved["processes"] if pid is not None and saved is not None and saved["supervisor"] == pid else None
    )


def supervise(site: Site, ready: Callable[[], None]) -> None:
    """Block until SIGINT, SIGTERM or SIGHUP. Raises UserError if the facility cannot start."""
    with claim_folder(site.data) as lock_fd:
        check_ports(site)
        check_installed(site)
        AddressBook(site.data).forget_taken()
        marked = [] if site.host is None else _marked_elsewhere(site, plan_hosts(site))
        site.save()
        asyncio.run(_Supervisor(site, lock_fd, marked).run(ready))


def _stage(name: str) -> Stage:
    return Stage.SIMULATOR if name == SIMULATOR else registry.load(name).stage


def _marked_elsewhere(site: Site, marked: dict[str, list[str]]) -> list[str]:
    """What the processes of other hosts would put on the archive list if they ran here."""
    host_of = site.facility.general.host_of
    names = [name for name in (SIMULATOR, *site.names) if host_of(name) not in (None, site.host)]
    return [pv for name in names if _stage(name) is not Stage.CLIENT for pv in marked.get(name, ())]


def _tell_systemd(state: bytes) -> None:
    """For a unit of Type=notify."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state, socket.MSG_DONTWAIT, "\0" + path[1:] if path.startswith("@") else path)


class _Supervisor:
    def __init__(self, site: Site, lock_fd: int, marked_elsewhere: list[str]) -> None:
        self._site = site
        self._marked_elsewhere = marked_elsewhere
        self._lock_fd = lock_fd
        self._children: list[Child] = []
        self._stages: list[list[asyncio.Task[None]]] = []

    async def run(self, ready: Callable[[], None]) -> None:
        life = asyncio.create_task(self._live(ready))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # heed nohup
                asyncio.get_running_loop().add_signal_handler(number, life.cancel)
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await life
        finally:
            for tasks in reversed(self._stages):
                await cancel_all(tasks)
        say("stopped")

    async def _live(self, ready: Callable[[], None]) -> None:
        stages = {
            stage: self._launch([name for name in self._site.processes if _stage(name) is stage])
            for stage in Stage
        }
        for stage, children in stages.items():
            if stage is Stage.CLIENT:
                marked = [
                    name for child in self._children for name in child.archived
                ] + self._marked_elsewhere
                self._site.archive_list.write_text("".join(f"{name}\n" for name in marked), "utf-8")
            await self._start(children)
        ready()
        _tell_systemd(b"READY=1")
        await asyncio.Event().wait()

    def _launch(self, names: list[str]) -> list[Child]:
        children = [Child(name, self._site, self._lock_fd, self._write_status) for name in names]
        self._children += children
        self._stages.append([asyncio.create_task(child.keep_running()) for child in children])
        return children

    async def _start(self, children: list[Child]) -> None:
        for child in children:
            child.turn.set()
        for child in children:
            await asyncio.wait([child.started], timeout=START_SECONDS)
            failure = child.started.result() if child.started.done() else f"not ready in {START_SECONDS:g} s"
            if failure is not None:
                log = self._site.data / "logs" / f"{child.name}.log"
                raise UserError(f"{child.name} did not start: {failure} (see {log})")

    def _write_status(self) -> None:
        rows = [
            {"name": child.name, "pid": child.pid, "state": child.state, "restarts": child.restarts}
            for child in self._children
        ]
        try:
            write_json(self._site.data / _STATUS, _VERSION, {"supervisor": os.getpid(), "processes": rows})
        except OSError as error:  # a full disk must not stop restarts
            say(f"cannot write {_STATUS}: {error.strerror}")
