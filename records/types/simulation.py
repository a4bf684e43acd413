"""Simulation mode, in which a record uses SIOL in place of its device support."""

from functools import partial
from typing import Final

from records.core import menus
from records.core.alarm import Severity, Status
from records.core.fields import MOD, RO, double, inlink, menu, state
from records.core.link import NO_LINK, Link
from records.core.record import Record

NO_SCAN_SWAP: Final = 65535


class Simulated(Record):
    """Adds the fields of simulation mode to a record."""

    SIOL: Link
    SIML = inlink()
    SIMM = menu(menus.YES_NO, MOD)
    SIMS = menu(menus.SEVERITY)
    OLDSIMM = menu(menus.SIMM, RO)
    SSCN = menu(menus.SCAN, default=NO_SCAN_SWAP)
    SDLY = double(default=-1)

    def initialize(self) -> None:
        if self.SIML.constant:
            self._note_mode()
            self.load_constant(self.SIML, "SIMM")
            self._swap_scan()

    def before_put(self, field: str) -> None:
        super().before_put(field)
        if field == "SIMM":
            self._note_mode()

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "SIMM":
            self._swap_scan()

    def _note_mode(self) -> None:
        if self.SSCN != NO_SCAN_SWAP:
            self.OLDSIMM = self.SIMM

    def _swap_scan(self) -> None:
        if self.SSCN != NO_SCAN_SWAP and self.SIMM != self.OLDSIMM:
            self.db.scanner.remove(self)
            self.SCAN, self.SSCN = self.SSCN, self.SCAN
            self.db.scanner.add(self)

    def read_mode(self) -> None:
        """Read SIML. If it fails, the status is LINK but the severity does not rise."""
        self._note_mode()
        status, severity, message = self.NSTA, self.NSEV, self.NAMSG
        if not self.fetch(self.SIML, "SIMM"):
            self.NSTA, self.NSEV, self.NAMSG = status if severity else Status.LINK.value, severity, message
        self._swap_scan()

    def simulation_due(self) -> bool:
        """Whether to use SIOL now. If SDLY says to wait, the record is left active."""
        if len(self.fields["SIMM"].menu) <= self.SIMM:
            self.alarm(Status.SOFT, Severity.INVALID)
            return False
        self.alarm(Status.SIMM, self.SIMS)
        if self.PACT or self.SDLY < 0:
            return True
        self.PACT = 1
        self.db.defer(partial(self.process_safely, resume=True), self.SDLY)
        return False


class Unsimulated(Simulated):
    """For the few types that have device support but no simulation mode."""

    SIML = SIOL = state(NO_LINK)
    SIMM = SIMS = OLDSIMM = state(0)
    SSCN = state(NO_SCAN_SWAP)
    SDLY = state(-1.0)
