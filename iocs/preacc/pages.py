"""The parameter pages: any parameter on any line, as the operator arranges them."""

from collections.abc import Awaitable, Mapping

from iocs.meaning import safe_order
from iocs.preacc import notation
from iocs.preacc.config import LINES, Page
from iocs.preacc.notation import Notation
from iocs.preacc.orders import refuse_on_error
from iocs.preacc.parameter import Parameter
from records import Group, Longout, Mbbo, Severity, Status, Stringin, Stringout

_NO_SWITCH = 2


class ParameterPage:
    """The records of one page, whose lines each show a parameter that the operator chooses."""

    def __init__(self, pvs: Group, page: Page, parameters: Mapping[int, Parameter]) -> None:
        self.notation = Notation.ENGINEERING
        self._page = page
        self._numbers = (*page.lines, *[0] * (LINES - len(page.lines)))
        self._title = pvs.add(
            Stringout, "TITLE", "The page's title", VAL=page.title, PINI="YES", autosave=True
        )
        self._lines = [
            _Line(pvs.group(f"L{line}:"), self, number, parameters)
            for line, number in enumerate(self._numbers, 1)
        ]
        pvs.add(
            Mbbo, "UNITS", "How numbers are shown and typed", states=("Units", "Volts", "Hex"),
            write=refuse_on_error(self._set_notation), VAL=0, PINI="YES", autosave=True,
        )  # fmt: skip

    def _set_notation(self, choice: int) -> None:
        if choice >= len(Notation):
            raise ValueError("expected Units, Volts or Hex")
        self.notation = Notation(choice)
        for line in self._lines:
            line.refresh()

    def rearrange(self) -> None:
        """Go back to the facility file's grouping, but for what is locked out."""
        if not self._title.DISP:
            self._title.set(self._page.title)
        for line, number in zip(self._lines, self._numbers, strict=True):
            if not line.number.DISP:
                line.number.set(number)
                line.place(number)


class _Line:
    def __init__(
        self,
        pvs: Group,
        page: ParameterPage,
        number: int,
        parameters: Mapping[int, Parameter],
    ) -> None:
        self._page = page
        self._parameters = parameters
        self._parameter: Parameter | None = None
        self.number = pvs.add(
            Longout, "PARAM", "The parameter on this line, or 0", write=refuse_on_error(self.place), VAL=number,
            HOPR=len(parameters), PINI="YES", autosave=True,
        )  # fmt: skip
        self._name = pvs.add(Stringin, "NAME", "After a dash if it can be set", VAL="")
        self._reading = pvs.add(Stringin, "READING", "Before a star if it is off", VAL="")
        self._setting = pvs.add(
            Stringout, "SETTING", "In the page's units", write=refuse_on_error(self._enter), VAL=""
        )
        self._switch = pvs.add(
            Mbbo,
            "ON",
            "On/off control",
            states=("Off", "On", "-"),
            write=refuse_on_error(self._flip),
            VAL=_NO_SWITCH,
        )
        safe_order(self._switch, 0)
        pvs.add(
            Longout,
            "KNOB",
            "Adjust by so many counts",
            write=refuse_on_error(self._turn),
            VAL=0,
            EGU="counts",
        )

    def place(self, number: int) -> None:
        if number and number not in self._parameters:
            raise ValueError(f"parameters are 1 to {len(self._parameters)}, not {number}")
        if self._parameter is not None:
            self._parameter.watchers.remove(self.refresh)
        self._parameter = self._parameters.get(number)
        if self._parameter is None:
            self._name.set("")
        else:
            self._parameter.watchers.append(self.refresh)
            descriptor = self._parameter.descriptor
            self._name.set(("- " if descriptor.settable else "") + descriptor.text)
        self.refresh()

    def refresh(self) -> None:
        parameter, reading, setting, switch = self._parameter, "", "", _NO_SWITCH
        lost = parameter is not None and parameter.reading is None
        if parameter is not None and parameter.reading is not None:
            descriptor = parameter.descriptor
            reading = notation.show(descriptor, parameter.reading, self._page.notation)
            reading += "" if parameter.is_on else " *"
            if descriptor.settable:
                setting = notation.show(descriptor, parameter.setting, self._page.notation)
            if descriptor.switched:
                switch = parameter.switched_on
        severity, status = (Severity.INVALID, Status.COMM) if lost else (Severity.NO_ALARM, Status.NO_ALARM)
        for record, value in ((self._reading, reading), (self._setting, setting), (self._switch, switch)):
            if value != record.VAL or severity != record.SEVR:
                record.set(value, severity, status)

    def _settable(self) -> Parameter:
        if self._parameter is None:
            raise ValueError("the line is empty")
        if not self._parameter.descriptor.settable:
            raise ValueError(f"{self._parameter.descriptor.text} can only be read")
        return self._parameter

    def _enter(self, text: str) -> Awaitable[None] | None:
        parameter = self._settable()
        counts = notation.parse(parameter.descriptor, text, self._page.notation)
        return parameter.set(counts)

    def _turn(self, counts: int) -> Awaitable[None] | None:
        return self._settable().turn(counts)

    def _flip(self, state: int) -> Awaitable[None] | None:
        parameter = self._settable()
        if not parameter.descriptor.switched:
            raise ValueError(f"{parameter.descriptor.text} has no switch")
        if state not in (0, 1):
            raise ValueError("expected Off or On")
        return parameter.switch(bool(state))
