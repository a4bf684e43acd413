"""The firmware of the injection beam stopper."""

from enum import IntEnum
from typing import Any

from drivers.plant.cyclotron.beam import Shutter
from drivers.udc.protocol import Result
from drivers.udc.registers import RegisterMap
from drivers.udc.simulator.board import TICK_MS, Board

_SOLENOID = 1  # DO
_IS_OPEN, _RELAYS_OK = 1, 2  # DI


class _ClosedBy(IntEnum):
    ORDER = 0
    INTERLOCK = 1
    RELAY = 2
    NO_PERMIT = 3
    RESET = 4


class Stopper(Board):
    """It stays open only while its permit is renewed, since no order to close can cross a cut fibre."""

    def __init__(self, address: int, layout: RegisterMap, shutter: Shutter) -> None:
        super().__init__(address, layout)
        self.shutter = shutter
        self._permit_ends = 0
        self.kernel.create(0, self._check_interlocks, TICK_MS)

    def wire(self) -> None:
        if self.faults.hung:  # a watchdog circuit, since nothing counts the permit down
            self._close(_ClosedBy.NO_PERMIT)
        self.shutter.run(self.ports.do == _SOLENOID)
        self.ports.di = self.shutter.is_open * _IS_OPEN | self.shutter.relays_ok() * _RELAYS_OK

    def check_write(self, name: str, value: Any) -> Result | None:
        permitted = self.kernel.now < self._permit_ends and self.ports.di & _RELAYS_OK
        return Result.INTERLOCKED if name == "OPEN" and value and not permitted else None

    def ordered(self, name: str) -> None:
        if name == "PERMIT":
            self._permit_ends = self.kernel.now + self.crg["PERMIT"]
            if not self.crg["PERMIT"]:
                self._close(_ClosedBy.INTERLOCK)
        elif name == "OPEN" and self.crg["OPEN"]:
            self.ports.do = _SOLENOID
        elif name == "OPEN":
            self._close(_ClosedBy.ORDER)

    def restarted(self) -> None:
        self._permit_ends = 0
        self._close(_ClosedBy.RESET)

    def _close(self, cause: _ClosedBy) -> None:
        if self.ports.do:
            self.ports.do, self.crg["OPEN"], self.crg["CLOSED_BY"] = 0, 0, cause

    def _check_interlocks(self) -> None:
        di = self.ports.di
        self.crg["OPEN_RB"], self.crg["RELAY"] = di & _IS_OPEN != 0, di & _RELAYS_OK != 0
        if not di & _RELAYS_OK:
            self._close(_ClosedBy.RELAY)
        elif self.kernel.now >= self._permit_ends:
            self._close(_ClosedBy.NO_PERMIT)
