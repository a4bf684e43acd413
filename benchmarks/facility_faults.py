"""The faults that the soak injects, and their random order."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final, Literal

HOLD_SECONDS: Final = (4.0, 9.0)  # the least outlasts every interlock's timeout
_PAIRED: Final = 0.4  # the share of rounds that have two disturbances at once

LINKS: Final = (
    "SIM:TEL1:POWER_OFF",  # it keeps its limits in flash
    "SIM:TEL2:DROP",  # with DROP_RATE at 100
    "SIM:UDC:CUT",
    "SIM:UDC:PS03:CUT",
    "SIM:UDC:STOPPER:CUT",
    "SIM:RF:U02:CRATE_DEAD",
    "SIM:RF:OHO:DRIVER_OFF",
    "SIM:PRE:CUT",
    "SIM:LI:MCU01:HANG",
    "SIM:OPT:MG01:FIBRE_CUT",
    "SIM:OPT:RIOA:FIBRE_CUT",
    "SIM:LI:BPM:M1_1:FIBRE_CUT",
    "SIM:LI:BPM:LIBPMH5:POWER_OFF",
)


@dataclass(frozen=True)
class Fault:
    """A process to kill or suspend, or a link to cut."""

    kind: Literal["kill", "suspend", "cut"]
    target: str  # a process, or the SIM: PV of a link

    def __str__(self) -> str:
        return f"{self.kind} {self.target}"


@dataclass
class Round:
    """Faults that are injected together and held for `hold` seconds. Times are POSIX seconds."""

    faults: list[Fault]
    hold: float
    began: float = 0.0
    released: float = 0.0
    ended: float = 0.0  # all had recovered, and the operator had put things back

    def has(self, kind: str, *targets: str) -> bool:
        return any(fault.kind == kind and fault.target in targets for fault in self.faults)

    def __str__(self) -> str:
        return ", ".join(map(str, self.faults))


def shuffled_rounds(rng: random.Random, names: Sequence[str], *, kills: bool) -> Iterator[Round]:
    """Rounds in random order. Every fault comes once before any is repeated."""
    while True:
        remaining = [Fault("suspend", name) for name in ("supervisor", *names)]
        remaining += [Fault("cut", link) for link in LINKS]
        remaining += [Fault("kill", name) for name in names if kills]
        rng.shuffle(remaining)
        while remaining:
            faults = [remaining.pop()]
            if remaining and remaining[-1].target != faults[0].target and rng.random() < _PAIRED:
                faults.append(remaining.pop())
            # Cuts go first, while the simulator still answers.
            yield Round(sorted(faults, key=lambda fault: fault.kind), rng.uniform(*HOLD_SECONDS))
