"""Writing widgets as Phoebus Display Builder XML.

A property's value is a bool, number, string, Color or Font; a mapping, for nested properties; or a list of
Elements. Phoebus takes enumerations by number only.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Final
from xml.etree import ElementTree

from opi.display.layout import Widget
from opi.display.style import Color, Font

# With an older version than its own, Phoebus would convert the widget and change its look.
_VERSIONS: Final = {
    **dict.fromkeys(("action_button", "textentry", "group", "meter", "linearmeter", "xyplot"), "3.0.0"),
    "stripchart": "2.1.0",
}
_NOT_IN_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Element:
    """An item of a list property, such as a trace or an action."""

    tag: str
    value: Any
    attributes: Mapping[str, str] = field(default_factory=dict)


def display_xml(properties: Mapping[str, Any], widgets: Iterable[Widget]) -> str:
    root = ElementTree.Element("display", version="2.0.0")
    _fill(root, properties)
    for each in widgets:
        _add_widget(root, each)
    ElementTree.indent(root, " ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _add_widget(parent: ElementTree.Element, widget: Widget) -> None:
    node = ElementTree.SubElement(
        parent, "widget", type=widget.type, version=_VERSIONS.get(widget.type, "2.0.0")
    )
    place = {"x": widget.x, "y": widget.y, "width": widget.width, "height": widget.height}
    _fill(node, {"name": widget.type, **place, **widget.properties})
    for child in widget.children:
        _add_widget(node, child)


def _fill(node: ElementTree.Element, value: Any) -> None:
    if isinstance(value, Color):
        ElementTree.SubElement(node, "color", {part: str(level) for part, level in value._asdict().items()})
    elif isinstance(value, Font):
        weight = "BOLD" if value.bold else "REGULAR"
        ElementTree.SubElement(node, "font", family=value.family, style=weight, size=f"{value.size}.0")
    elif isinstance(value, Mapping):
        for tag, inner in value.items():
            _fill(ElementTree.SubElement(node, tag), inner)
    elif isinstance(value, list):
        for item in value:
            _fill(ElementTree.SubElement(node, item.tag, dict(item.attributes)), item.value)
    elif isinstance(value, bool):
        node.text = str(value).lower()
    else:
        node.text = _NOT_IN_XML.sub("\ufffd", str(int(value) if isinstance(value, int) else value))
