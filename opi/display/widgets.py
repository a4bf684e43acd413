"""The widgets that screens are made of, already in the house style."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

from opi.display import style
from opi.display.bob import Element
from opi.display.layout import Block, space, widget
from opi.display.style import ROW, Color, Font

_MIDDLE = 1  # of either alignment


class Format(IntEnum):
    """Phoebus's codes for how a widget formats a value."""

    DEFAULT = 0
    DECIMAL = 1
    EXPONENTIAL = 2
    ENGINEERING = 3
    HEX = 4
    STRING = 6  # needed for text in a CHAR waveform


def label(text: str, width: int = 0, *, font: Font = style.BODY, color: Color = style.TEXT) -> Block:
    """One line. Give a `width` if the text holds a macro."""
    return widget(
        "label", width or font.width_of(text), max(ROW, font.size + 10), text=text, font=font,
        foreground_color=color, vertical_alignment=_MIDDLE, wrap_words=False,
    )  # fmt: skip


def heading(text: str) -> Block:
    """Above a column of a table."""
    return label(text, font=style.SMALL, color=style.MUTED)


def headings(*titles: str) -> list[Block]:
    """The first row of a table. An empty title takes no room."""
    return [heading(title) if title else space() for title in titles]


def readout(
    pv: str, width: int = 100, *, format: Format | None = None, precision: int | None = None
) -> Block:
    """A number, with its units."""
    return widget(
        "textupdate", width, ROW, pv_name=pv, format=format, precision=precision, background_color=style.READOUT,
        horizontal_alignment=_MIDDLE, vertical_alignment=_MIDDLE, wrap_words=False,
    )  # fmt: skip


def status(pv: str, width: int = 100) -> Block:
    """A state's name, or a short string."""
    return readout(pv, width)


def long_text(pv: str, width: int, height: int = ROW, *, font: Font = style.SMALL) -> Block:
    """Text of any length and of several lines, from a CHAR waveform."""
    return widget(
        "textupdate", width, height, pv_name=pv, format=Format.STRING, show_units=False, font=font,
        background_color=style.READOUT, wrap_words=False,
    )  # fmt: skip


def entry(pv: str, width: int = 100, *, format: Format | None = None, precision: int | None = None) -> Block:
    return widget(
        "textentry", width, ROW, pv_name=pv, format=format, precision=precision, background_color=style.WHITE,
        horizontal_alignment=_MIDDLE,
    )  # fmt: skip


def long_entry(pv: str, width: int) -> Block:
    """Text for a CHAR waveform."""
    return widget(
        "textentry",
        width,
        ROW,
        pv_name=pv,
        format=Format.STRING,
        show_units=False,
        background_color=style.WHITE,
    )


def severity_lamp(pv: str) -> Block:
    """For a PV whose value is an alarm severity."""
    colors = (style.LAMP_OFF, style.MINOR, style.MAJOR, style.INVALID)
    states = [
        Element("state", {"value": level, "label": "", "color": color}) for level, color in enumerate(colors)
    ]
    return widget(
        "multi_state_led", 22, 22, pv_name=pv, states=states, line_color=style.MUTED, border_alarm_sensitive=False,
        fallback_label="", fallback_color=style.INVALID,
    )  # fmt: skip


def lamp(pv: str, *, on: Color = style.LAMP_ON, off: Color = style.LAMP_OFF, bit: int | None = None) -> Block:
    """Give `on` or `off` an alarm colour where that state is an alarm."""
    return widget("led", 18, 18, pv_name=pv, bit=bit, on_color=on, off_color=off, line_color=style.MUTED)


def bits(pv: str, names: Sequence[str], *, on: Color = style.LAMP_ON) -> Block:
    """A lamp with a name for each bit of a word, bit 0 at the top."""
    return widget(
        "byte_monitor", 28 + max(map(style.BODY.width_of, names)), 20 * len(names), pv_name=pv, numBits=len(names),
        bitReverse=True, horizontal=False, on_color=on, off_color=style.LAMP_OFF, border_alarm_sensitive=False,
        labels=[Element("text", name) for name in names],
    )  # fmt: skip


def bar(pv: str, width: int = 120, *, log: bool = False) -> Block:
    """The value within its display range."""
    return widget(
        "progressbar",
        width,
        16,
        pv_name=pv,
        fill_color=style.LAMP_ON,
        background_color=style.WHITE,
        log_scale=log,
    )


def choice(pv: str, width: int = 160, *, confirm: str | None = None) -> Block:
    """A button for each state."""
    return widget(
        "choice", width, ROW + 2, pv_name=pv, background_color=style.BUTTON, selected_color=style.WHITE,
        show_confirm_dialog=confirm is not None, confirm_message=confirm,
    )  # fmt: skip


def menu(pv: str, width: int = 140) -> Block:
    return widget("combo", width, ROW + 2, pv_name=pv, background_color=style.BUTTON)


def command(
    text: str, pv: str, value: float | str = 1, *, confirm: str | None = None, width: int = 0
) -> Block:
    """A button that writes. Give dangerous ones a question to `confirm`."""
    action = Element(
        "action", {"description": text, "pv_name": "$(pv_name)", "value": value}, {"type": "write_pv"}
    )
    return widget(
        "action_button", width or style.BODY.width_of(text) + 24, ROW + 2, text=text, pv_name=pv, actions=[action],
        background_color=style.BUTTON, show_confirm_dialog=confirm is not None, confirm_message=confirm,
    )  # fmt: skip


def link(text: str, file: str, macros: Mapping[str, str] | None = None, *, width: int = 0) -> Block:
    """A button that opens another screen in this one's place."""
    target = {"description": text, "file": file, "macros": dict(macros or {}), "target": "replace"}
    return widget(
        "action_button", width or style.BODY.width_of(text) + 24, ROW + 2, text=text, tooltip=f"Open {text}",
        actions=[Element("action", target, {"type": "open_display"})], background_color=style.BUTTON,
    )  # fmt: skip
