"""Prints docs/udc-registers.md from the register maps: `python -m drivers.udc.manual`."""

from collections.abc import Iterable
from typing import Final

from drivers.udc.maps import HEADER, MAPS
from drivers.udc.registers import Register

_INTRODUCTION: Final = """\
# UDC register maps

The 128-byte communication register of each type of station in the [message tree](udc.md). The layouts are
this project's own. Each register is also the PV `UDC:<station>:<register>`.

Numbers are big-endian. A *setting* holds what was last ordered, a *command* acts when 1 is written and reads 0,
and only the interlock system writes a *guard*. FS is the station's `full_scale`.
The last two bytes, at 0x7E, are the life counter. It has no PV.

This page is made from `drivers/udc/maps.py` by `python -m drivers.udc.manual > docs/udc-registers.md`.
"""
_TYPES: Final = {"B": "u8", "H": "u16", "h": "i16", "i": "i32", "f": "f32"}


def _values(register: Register) -> str:
    if register.states:
        return ", ".join(f"{index} {name}" for index, name in enumerate(register.states))
    if register.faults:
        return ", ".join(f"bit {index} {name}" for index, name in enumerate(register.faults))
    parts = []
    if register.units:
        parts.append(
            register.units if register.code == "f" else f"{register.scale:g} {register.units} a count"
        )
    if register.gain:
        parts.append(f"divided by `{register.gain}`")
    if register.limits:
        parts.append("{:g} to {:g}".format(*register.limits) + (" FS" if register.rated else ""))
    return ", ".join(parts)


def _section(title: str, registers: Iterable[Register]) -> str:
    lines = [f"## {title}", "", "| Address | Register | Type | Access | Meaning | Values |", "|---" * 6 + "|"]
    for each in registers:
        kind = f"text of {each.format.size}" if each.is_text else _TYPES[each.code]
        cells = (
            f"0x{each.offset:02X}",
            f"`{each.name}`",
            kind,
            each.access.value,
            each.description,
            _values(each),
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def page() -> str:
    sections = [_INTRODUCTION, _section("Every station", MAPS["supply"].registers[: len(HEADER)])]
    for each in MAPS.values():
        sections.append(
            _section(f"{each.title}: `{each.type}`, type code {each.code}", each.registers[len(HEADER) :])
        )
    return "\n".join(sections)


if __name__ == "__main__":
    print(page(), end="")
