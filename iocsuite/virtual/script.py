"""Scripts: what an operator and the world do to a facility, a line for each step, and the rules common to all.

put PV VALUE          a put-callback, which is not waited for. VALUE is JSON.
write PV VALUE        a plain put
wrong PV VALUE        a put-callback that must fail
wait SECONDS
kill PROCESS CALLS    kill -9, after so many more of its callbacks
suspend PROCESS SECONDS, stall PROCESS SECONDS, crash PROCESS
damage PROCESS HOW    kill it, and leave its state files "empty", "cut" or "wrong"
edit NUMBER           change the facility file to that of `Rules.edits`, from 1; 0 is the first file
save, restore         a machine state
"""

import contextlib
import inspect
import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final

from iocs.device_status import ONLINE
from iocsuite import snapshots
from iocsuite.virtual.facility import Put, VirtualFacility
from iocsuite.virtual.rules import Rules
from opi.snapshots import Snapshot, SnapshotError, plan_restore, restore, take
from records import Record
from records.ca import ChannelError
from records.group import AUTOSAVE_INFO

DAMAGE: Final[dict[str, Callable[[bytes], bytes]]] = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "wrong": lambda data: json.dumps(dict.fromkeys(json.loads(data), "?") | {"version": 1}).encode(),
}


class RuleBroken(AssertionError):
    """`script` and `seed` repeat the run, with `replay`."""

    def __init__(self, rule: str, script: Sequence[str], seed: int, log: Sequence[str] = ()) -> None:
        self.rule, self.script, self.seed = rule, "\n".join(script), seed
        lines = [rule, f"with the seed {seed} and this script:", *(f"    {line}" for line in script)]
        super().__init__(
            "\n".join([*lines, *(["the log ends:"] if log else []), *(f"    {line}" for line in log[-12:])])
        )


class Run:
    """One script being played against a new facility. Use it in a `with` block. Its methods raise RuleBroken."""

    def __init__(self, kind: type[Rules], seed: int = 1) -> None:
        self.rules = kind()
        self.seed = seed
        self.script: list[str] = []
        self.facility = self.rules.facility = VirtualFacility(kind.tables, self.rules.iocs(), seed)
        self._puts: list[Put] = []
        self._wrong: list[Put] = []
        self._raised: list[Exception] = []  # in callbacks of the event loop
        self._confirmed: dict[str, tuple[Record, Any]] = {}  # autosaved PVs whose last put succeeded
        self._stalled_since: dict[str, float] = {}
        self._snapshot: Snapshot | None = None

    def __enter__(self) -> "Run":
        with contextlib.ExitStack() as stack, self._judging():
            stack.enter_context(self.facility)
            for name in (
                *(name for group in self.rules.orders for name in group),
                *self.rules.faults,
                *self.rules.shown,
            ):
                self._check_name(name)
            for name in self.rules.victims:
                self._check_process(name)
            self.facility.connect(
                *(name for group in (*self.rules.orders, self.rules.faults) for name in group)
            )
            self.rules.prepare()
            self.facility.on_put_end = self._put_ended
            stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.facility.__exit__(*exception)

    def step(self, line: str) -> None:
        verb, *arguments = line.split(maxsplit=2)
        act = getattr(self, f"_do_{verb}", None)
        if act is None:
            raise ValueError(f"{line!r}: there is no step {verb}")
        try:
            inspect.signature(act).bind(*arguments)
        except TypeError as error:
            raise ValueError(f"{line!r}: {error}") from None
        if verb in ("put", "write", "wrong") and not self.rules.edits:
            self._check_name(arguments[0])
        elif verb in ("kill", "suspend", "stall", "crash", "damage"):
            self._check_process(arguments[0])
        self.script.append(line)
        with self._judging():
            self.rules.stepped(verb, arguments)
            act(*arguments)

    def finish(self) -> None:
        """End the faults, let everything settle, and judge the end."""
        with self._judging():
            for name, values in self.rules.faults.items():
                self._do_put(name, json.dumps(values[0]))
            self.facility.call_off_kills()
            self._until_running()
            self._do_wait(str(self.rules.settle_seconds))
            for put in (*self._puts, *self._wrong):
                assert put.has_ended or not put.has_callback, (
                    f"the put of {put.value} to {put.name} had not ended after settle_seconds"
                )
            self.rules.settled()

    def _check_name(self, pv: str) -> None:
        name, _, field = pv.partition(".")
        owner = self.facility.owner(name)
        if owner is None or (field or "VAL").rstrip("$") not in self.facility.iocs[owner][name].fields:
            raise ValueError(f"{type(self.rules).__name__}: no IOC has the PV {pv}")

    def _check_process(self, name: str) -> None:
        if name not in self.facility.names:
            raise ValueError(
                f"{type(self.rules).__name__}: {name} is not among {', '.join(self.facility.names)}"
            )

    @contextlib.contextmanager
    def _judging(self) -> Iterator[None]:
        try:
            yield
        except (AssertionError, ChannelError) as error:  # the second from a put of the rules' own
            if isinstance(error, RuleBroken):
                raise
            raise RuleBroken(str(error), self.script, self.seed, self.facility.log) from error

    # The steps.

    def _do_put(self, name: str, text: str, callback: bool = True) -> None:
        put = self.facility.send(name, json.loads(text), callback=callback)
        if put.is_sent:
            self._puts.append(put)
            self._confirmed.pop(name, None)
            self.rules.sent(put)

    def _do_write(self, name: str, text: str) -> None:
        self._do_put(name, text, callback=False)

    def _do_wrong(self, name: str, text: str) -> None:
        self._wrong.append(self.facility.send(name, json.loads(text)))

    def _do_wait(self, seconds: str) -> None:
        end = self.facility.now + float(seconds)
        while (left := end - self.facility.now) > 1e-9:
            self._look_for_saved_values()
            self.facility.wait(min(left, self.rules.period))
            self._check()

    def _do_kill(self, process: str, calls: str = "0") -> None:
        self.facility.kill(process, int(calls))

    def _do_suspend(self, process: str, seconds: str) -> None:
        self.facility.suspend(process, float(seconds))

    def _do_crash(self, process: str) -> None:
        self.facility.crash(process)

    def _do_stall(self, process: str, seconds: str) -> None:
        self.facility.stall(process, float(seconds))

    def _do_damage(self, process: str, how: str) -> None:
        self.facility.kill(process)
        for path in sorted((self.facility.data / process).rglob("*.json")):
            with contextlib.suppress(ValueError):  # it is damaged already
                path.write_bytes(DAMAGE[how](path.read_bytes()))

    def _do_edit(self, number: str) -> None:
        self._confirmed.clear()
        self.facility.edit((self.rules.tables, *self.rules.edits)[int(number)])

    def _do_save(self) -> None:
        with contextlib.suppress(SnapshotError):
            self._snapshot = self._complete(
                take(self.facility.client, snapshots.settings(self.facility.site))
            )

    def _do_restore(self) -> None:
        """Earlier orders end first, so that whatever comes on is the restore's doing."""

        async def put_back(snapshot: Snapshot) -> None:
            client = self.facility.client
            plan = await plan_restore(client, snapshots.settings(self.facility.site), snapshot)
            await restore(client, plan, settle=1, timeout=self.rules.settle_seconds)

        if self._snapshot is None:
            return
        self.facility.call_off_kills()
        self._until_running()
        self._do_wait(str(self.rules.settle_seconds))
        self._confirmed.clear()
        self.rules.stepped("restoring", ())
        before = dict(self.rules.switches())
        self._complete(put_back(self._snapshot))
        self._do_wait("1")
        for name, is_on in self.rules.switches().items():
            assert before[name] or not is_on, f"a restore switched {name} on"

    def _complete(self, work: Any) -> Any:
        task = self.facility.start(work)
        while not task.done():
            self._do_wait(str(self.rules.period))
        return task.result()

    def _until_running(self) -> None:
        facility, deadline = self.facility, self.facility.now + 120
        while not all(facility.is_running(name) and not facility.is_stalled(name) for name in facility.names):
            assert facility.now < deadline, "an IOC did not start again"
            self._do_wait(str(self.rules.period))

    # The rules that hold for every IOC.

    def _put_ended(self, put: Put) -> None:
        try:
            if put in self._wrong:
                assert put.error, f"{put.name} took {put.value}"
                return
            is_last = put is next((each for each in reversed(self._puts) if each.name == put.name), None)
            record = self.facility.record(put.name)
            if put.succeeded and is_last and record is not None and self.rules.strict:
                field = put.name.partition(".")[2] or "VAL"
                if field in record.info.get(AUTOSAVE_INFO, "").split():
                    self._confirmed[put.name] = record, getattr(record, field)
            self.rules.ended(put)
        except Exception as error:
            self._raised.append(error)

    def _check(self) -> None:
        if self._raised:
            raise self._raised[0]
        if self.facility.bugs:
            bug = self.facility.bugs[0]
            raise AssertionError(f"a process raised {type(bug).__name__}: {bug}") from bug
        self._check_stalls()
        self.rules.check()

    def _look_for_saved_values(self) -> None:
        """A value counts until its own IOC changes it, or a new IOC has been seen to have it."""
        for name, (record, value) in list(self._confirmed.items()):
            field = name.partition(".")[2] or "VAL"
            if getattr(record, field) != value:
                del self._confirmed[name]
            elif (now := self.facility.record(name)) is not None and now is not record:
                del self._confirmed[name]
                shown = getattr(now, field)
                assert shown == value, f"{name} was confirmed as {value}, and is {shown} after a restart"

    def _check_stalls(self) -> None:
        facility, limit = self.facility, self.rules.stale_seconds
        for name in self.rules.victims if limit is not None else ():
            if not (facility.is_stalled(name) and facility.is_running(name)):
                self._stalled_since.pop(name, None)
            elif facility.now - self._stalled_since.setdefault(name, facility.now) > (limit or 0):
                self._stalled_since[name] = math.inf
                for record in facility.iocs[name]:
                    assert ONLINE not in record.info or not record.VAL, (
                        f"{record.NAME} reads Online, though nothing polls"
                    )


def replay(kind: type[Rules], script: str, seed: int = 1) -> float:
    """Play a script, such as one that the random operator found. Returns the virtual seconds. Raises RuleBroken."""
    with Run(kind, seed) as run:
        for line in script.splitlines():
            if line.strip() and not line.lstrip().startswith("#"):
                run.step(line.strip())
        run.finish()
        return run.facility.now
