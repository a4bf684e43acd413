"""What the random operator may do to a subsystem, and the rules that must hold whatever it does."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from iocsuite.virtual.facility import Put, VirtualFacility
from records import Ioc


class Rules:
    """Subclass it. An instance judges one run, and its methods raise AssertionError when a rule is broken.

    Judge by `facility.hardware` or a model of your own, and never by the IOC's readbacks.
    """

    tables: ClassVar[str] = ""  # the facility file
    edits: ClassVar[Sequence[str]] = ()  # what that file may be changed to
    # The orders, in groups that bear on each other: for each PV, values that an operator might put.
    orders: ClassVar[Sequence[Mapping[str, Sequence[Any]]]] = ()
    # The same for the PVs that stage faults. Each is set to its first value at the end of a run.
    faults: ClassVar[Mapping[str, Sequence[Any]]] = {}
    field_puts: ClassVar[bool] = True  # whether it also puts to DISA, SIMM, SCAN and the like
    shown: ClassVar[Sequence[str]] = ()  # permits and readings, whose fields are put to as well
    victims: ClassVar[Sequence[str]] = ()  # the processes that are killed, suspended, crashed and stalled
    waits: ClassVar[Sequence[float]] = (0.01, 0.05, 0.15, 0.4, 1.0, 3.0)
    period: ClassVar[float] = 0.05  # between calls of `check`
    stale_seconds: ClassVar[float | None] = None  # a poll that stalls so long must leave no device ONLINE
    settle_seconds: ClassVar[float] = 10.0  # within which every put ends, once the faults have
    quick_runs: ClassVar[int] = 40  # how many runs take about ten seconds
    strict: ClassVar[bool] = (
        False  # wrong values must be refused, and confirmed autosaved values must outlive a kill
    )

    facility: VirtualFacility  # from `prepare` on

    def iocs(self) -> Mapping[str, Callable[[Path], Ioc]]:
        """IOCs of your own, and their simulators: see `VirtualFacility`."""
        return {}

    def prepare(self) -> None:
        """Bring the machine into the state from which a run starts."""

    def stepped(self, verb: str, arguments: Sequence[str]) -> None:
        """Called before each line of the script, such as a kill."""

    def sent(self, put: Put) -> None:
        """A put has left the client, which may be to a field or a fault. Wrong values are not reported here."""

    def ended(self, put: Put) -> None:
        """The put-callback of a put that was `sent` has just completed or failed."""

    def check(self) -> None:
        """What must always hold."""

    def settled(self) -> None:
        """What must hold at the end, when the faults have been over for `settle_seconds`."""

    def switches(self) -> Mapping[str, bool]:
        """What is truly on. With any, the operator also saves and restores machine states, which may switch none on."""
        return {}
