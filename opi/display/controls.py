"""The widget that suits a record, for screens that lay themselves out."""

from typing import Final

from opi.display import style
from opi.display.layout import Block, row
from opi.display.plots import Axis, Trace, plot
from opi.display.widgets import Format, choice, command, entry, long_entry, long_text, menu, readout, status
from records import Bo, Record
from records.core.channel import Channel
from records.core.convert import Dbf

WIDTH: Final = 170


def literal(text: str) -> str:
    """A user's text, in which Phoebus must find no macro."""
    return text.replace("$", "\\$")


def control(record: Record, pv: str) -> Block:
    """Something to set if operators are meant to write the record, else something to read."""
    if record.IS_TRIGGER:
        return command("Process", f"{pv}.PROC", width=WIDTH)
    value = Channel(record, record.fields["VAL"])
    settable = record.is_setting
    if value.dbf is Dbf.STRING and not value.is_array and value.size > 40:
        return (long_entry if settable else long_text)(f"{pv}.VAL$", WIDTH)
    if value.capacity > 1 and value.dbf in (Dbf.CHAR, Dbf.UCHAR):
        return (long_entry if settable else long_text)(pv, WIDTH)
    if value.capacity > 1 and value.dbf is not Dbf.STRING:
        return plot(2 * WIDTH, 150, Axis(""), [Axis(literal(value.meta().units))], [Trace(pv, pv)])
    states = [state for state in value.states() if state]
    if states and settable:
        fits = len(states) == 2 and all(style.BODY.width_of(state) < WIDTH // 2 - 12 for state in states)
        return choice(pv, WIDTH) if fits else menu(pv, WIDTH)
    if value.dbf is Dbf.ENUM and not states and isinstance(record, Bo) and settable:
        return row(command("0", pv, 0, width=40), command("1", pv, 1, width=40), readout(pv, WIDTH - 96))
    if states or value.dbf is Dbf.STRING:
        return entry(pv, WIDTH) if settable else status(pv, WIDTH)
    number = Format.EXPONENTIAL if (value.meta().precision or 0) > 8 else None
    return (entry if settable else readout)(pv, WIDTH, format=number, precision=3 if number else None)
