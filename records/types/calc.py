"""calc and calcout."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from records.calc import ARGUMENTS, CalcError, Expression, compile_expression
from records.core import menus
from records.core.alarm import DBE_ALARM, DBE_CHANGE, DBE_VALUE, Severity, Status
from records.core.convert import Dbf
from records.core.errors import DatabaseError, PutError
from records.core.fields import (
    ASL0,
    MOD,
    PP,
    RO,
    Field,
    double,
    inlink,
    integer,
    menu,
    outlink,
    series,
    state,
    string,
)
from records.core.link import NO_LINK, Link
from records.core.meta import Meta, type_range
from records.types.arguments import Arguments
from records.types.io import Output, output_wanted
from records.types.limits import FilteredLimits
from records.types.simulation import Unsimulated
from records.types.soft import ASYNC_SOFT, SOFT

log = logging.getLogger(__name__)

_USE_CALC, _USE_OCAL = range(2)
_LINK_STATES: Final = ("Ext PV NC", "Ext PV OK", "Local PV", "Constant")
_UNCONNECTED, _CONNECTED, _LOCAL, _CONSTANT = range(4)
_LINK_STATE_OF: Final = {**{f"INP{key}": f"IN{key}V" for key in ARGUMENTS}, "OUT": "OUTV"}
_LINK_CHECK_PERIOD: Final = 0.5


class _Calculation(Arguments):
    VAL = double()
    CALC = string(160, PP | MOD, "0")
    KEYS = series("{}", ARGUMENTS, double(PP | MOD))
    LINKS = series("INP{}", ARGUMENTS, inlink(MOD))
    LASTS = series("L{}", ARGUMENTS, double(RO))

    _evaluate: Callable[[Any], float] | None = state(None)  # None while CALC is not an expression
    _assigns: frozenset[str] = state(frozenset())

    def assigned_arguments(self) -> frozenset[str]:
        return self._assigns

    def compiled(self, field: str, log_error: bool = True) -> Expression | None:
        try:
            return compile_expression(getattr(self, field))
        except CalcError as error:
            if not self.db.initialized and getattr(self, field):
                raise DatabaseError(f"{field}: {error}") from None
            if log_error:
                log.error("%s.%s: %s", self.NAME, field, error)
            return None

    def compile_calc(self) -> None:
        expression = self.compiled("CALC")
        self._evaluate = None if expression is None else expression.evaluate
        self._assigns = frozenset() if expression is None else expression.assigns


class Calc(FilteredLimits, _Calculation, rtyp="calc"):
    """Evaluates the expression in CALC on the values of its input links."""

    def initialize(self) -> None:
        self.compile_calc()
        self.load_arguments()

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field == "CALC":
            self.compile_calc()
            self.find_variable_arguments()
            if self._evaluate is None:
                raise PutError(f"{self.NAME}.CALC: {self.CALC!r} is not an expression")

    def run(self) -> None:
        """Large databases spend most of their time here, so the usual cases are spared their calls."""
        self.PACT = 1
        if not self._inputs or self.fetch_arguments():
            evaluate = self._evaluate
            if evaluate is None:
                self.alarm(Status.CALC, Severity.INVALID)
            else:
                value = self.VAL = evaluate(self)
                self.UDF = 0 if value == value else 1
        previous = self.stamp
        self.take_stamp()
        if self.UDF or self.HHSV or self.HSV or self.LSV or self.LLSV or self.AFTC or self.AFVL:
            self.check_alarms(previous)
        else:
            self.LALM = self.VAL
        events = self.post_past_deadbands()
        if self._suspects or self._field_monitors is not None:
            self.post_arguments(events, everything=events & DBE_ALARM != 0)
        if self.FLNK is not NO_LINK or self.notify is not None or self.RPRO:
            self.finish()
        else:
            self.PUTF = self.PACT = 0


class Calcout(Unsimulated, _Calculation, Output, rtyp="calcout"):
    """A calc that also writes to OUT, when OOPT says so and after ODLY seconds."""

    DEVICES = (SOFT, ASYNC_SOFT)

    OUT = outlink(MOD)
    PVAL = IVOV = double()
    ODLY = OVAL = POVL = double(ASL0)
    CLCV = OCLV = integer(Dbf.LONG)
    LINK_STATES = series("IN{}V", ARGUMENTS, menu(_LINK_STATES, RO, _CONNECTED))
    OUTV = menu(_LINK_STATES, RO)
    OOPT = menu(menus.OOPT)
    DLYA = integer(Dbf.USHORT, RO | ASL0)
    DOPT = menu(("Use CALC", "Use OCAL"))
    OCAL = string(160, PP | MOD, "0")
    OEVT = string(40, ASL0)
    DOL = state(NO_LINK)
    OMSL = state(0)

    _output_expression: Expression | None = state(None)
    _external: tuple[str, ...] = state(())  # the links that can lose their connection
    _link_check: asyncio.Handle | None = state(None)

    def initialize(self) -> None:
        super().initialize()
        self.compile_calc()
        self._output_expression = self.compiled("OCAL", log_error=self.DOPT == _USE_OCAL)
        self._note_validity()
        self.load_arguments()
        for field in _LINK_STATE_OF:
            self._classify(field)
        self.PVAL, self.POVL = self.VAL, self.OVAL
        self.remember_value()

    def assigned_arguments(self) -> frozenset[str]:
        output = self._output_expression
        return self._assigns if output is None else self._assigns | output.assigns

    def _note_validity(self) -> None:
        self.CLCV = -1 if self._evaluate is None else 0
        self.OCLV = -1 if self._output_expression is None else 0

    def after_put(self, field: str) -> None:
        super().after_put(field)
        if field in ("CALC", "OCAL"):
            if field == "CALC":
                self.compile_calc()
            else:
                self._output_expression = self.compiled("OCAL", log_error=self.DOPT == _USE_OCAL)
            self._note_validity()
            self.find_variable_arguments()
            self.post("CLCV" if field == "CALC" else "OCLV", DBE_VALUE)
        elif field in _LINK_STATE_OF:
            self.post("OVAL" if field == "OUT" else field[-1], DBE_VALUE)
            self._classify(field)
            self.post(_LINK_STATE_OF[field], DBE_VALUE)
            self._check_links()

    def _classify(self, field: str) -> None:
        link: Link = getattr(self, field)
        self._external = tuple(other for other in self._external if other != field)
        if link.constant or link.direct:
            setattr(self, _LINK_STATE_OF[field], _CONSTANT if link.constant else _LOCAL)
        else:
            self._external += (field,)
            setattr(self, _LINK_STATE_OF[field], _UNCONNECTED if link.shape() is None else _CONNECTED)

    def started(self) -> None:
        super().started()
        self._check_links()

    def _check_links(self) -> None:
        all_connected = True
        for field in self._external:
            connected = getattr(self, field).shape() is not None
            all_connected &= connected
            if getattr(self, _LINK_STATE_OF[field]) != connected:
                setattr(self, _LINK_STATE_OF[field], _CONNECTED if connected else _UNCONNECTED)
                self.post(_LINK_STATE_OF[field], DBE_VALUE)
        if not all_connected and self._link_check is None:
            self._link_check = self.db.defer(self._check_links_again, _LINK_CHECK_PERIOD)

    def _check_links_again(self) -> None:
        self._link_check = None
        self._check_links()

    def run(self) -> None:
        if not self.PACT:
            if self._calculate():
                if self.ODLY > 0:
                    self.DLYA = 1
                    self.post("DLYA", DBE_VALUE)
                    self.db.defer(partial(self.process_safely, resume=True), self.ODLY)
                    return
                if self._begin_output():
                    return
        else:
            self.take_stamp()
            if not self.DLYA:
                self.drive()
            else:
                self.DLYA = 0
                self.post("DLYA", DBE_VALUE)
                if self._begin_output():
                    return
        self.post_changes()
        self.finish()

    def _calculate(self) -> bool:
        """Work out VAL. True if OOPT calls for output."""
        self.PACT = 1
        if self._external:
            self._check_links()
        if self.fetch_arguments():
            if self._evaluate is None:
                self.alarm(Status.CALC, Severity.INVALID, "calcPerform")
            else:
                self.VAL = self._evaluate(self)
                self.UDF = 0 if self.VAL == self.VAL else 1
        self.check_alarms(self.stamp)
        self.take_stamp()
        previous, self.PVAL = self.PVAL, self.VAL
        return output_wanted(self.OOPT, self.VAL, previous, not abs(previous - self.VAL) <= self.MDEL)

    def _begin_output(self) -> bool:
        """Work out OVAL and send it. True if the device has yet to finish."""
        self.PACT = 0
        if self.DOPT == _USE_CALC:
            self.OVAL = self.VAL
        elif self.DOPT == _USE_OCAL:
            self._evaluate_output()
        if self.UDF:
            self.alarm(Status.UDF, self.UDFS)
        if self.NSEV < Severity.INVALID or self.IVOA in (menus.CONTINUE_NORMALLY, menus.SET_OUTPUT_TO_IVOV):
            if self.NSEV >= Severity.INVALID and self.IVOA == menus.SET_OUTPUT_TO_IVOV:
                self.OVAL = self.IVOV
            self.drive()
            if self.OEVT:
                self.db.post_event(self.OEVT)
        waiting, self.PACT = self.PACT, 1
        return bool(waiting)

    def _evaluate_output(self) -> None:
        if self._output_expression is None:
            self.alarm(Status.CALC, Severity.INVALID, "OCAL calcPerform")
            return
        value, self.VAL = self.VAL, self.OVAL  # in OCAL, VAL means the previous output
        self.OVAL, self.VAL = self._output_expression.evaluate(self), value
        self.UDF = 0 if self.OVAL == self.OVAL else 1

    def output(self) -> float:
        return self.OVAL

    def post_changes(self) -> None:
        events = self.post_past_deadbands()
        self.post_arguments(events, everything=events & DBE_ALARM != 0)
        self.post_if_changed("OVAL", "POVL", events | DBE_CHANGE)

    def describe(self, field: Field) -> Meta:
        if field.name == "ODLY":
            return Meta("s", 2, (0, type_range(field.dbf)[1]), (0, 100_000))
        return super().describe(field)
