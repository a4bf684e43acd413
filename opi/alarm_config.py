"""The configuration file of Phoebus's alarm server."""

import math
from collections.abc import Iterable, Mapping
from typing import Final, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

FILE: Final = "alarms.xml"
_CONFIG: Final = "Accelerator"  # the name that Phoebus's alarm server and clients use by default


class Leaf(NamedTuple):
    """One alarm PV in the tree of Phoebus's alarm server."""

    path: tuple[str, ...]  # of the components above it
    pv: str
    description: str
    guidance: str
    latching: bool
    delay: float


def alarm_config_xml(leaves: Iterable[Leaf], displays: Mapping[str, str]) -> str:
    """`displays` gives the screen of each top-level component that has one."""
    root = Element("config", name=_CONFIG)
    components: dict[tuple[str, ...], Element] = {(): root}

    def component(path: tuple[str, ...]) -> Element:
        if path not in components:
            components[path] = SubElement(component(path[:-1]), "component", name=path[-1])
            if len(path) == 1 and path[0] in displays:
                _titled(components[path], "display", "Screen", displays[path[0]])
        return components[path]

    for leaf in leaves:
        pv = SubElement(component(leaf.path), "pv", name=leaf.pv)
        SubElement(pv, "description").text = leaf.description
        SubElement(pv, "enabled").text = "true"
        SubElement(pv, "latching").text = str(leaf.latching).lower()
        if leaf.delay:
            SubElement(pv, "delay").text = str(math.ceil(leaf.delay))
        if leaf.guidance:
            _titled(pv, "guidance", "What to do", leaf.guidance)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _titled(parent: Element, tag: str, title: str, details: str) -> None:
    element = SubElement(parent, tag)
    SubElement(element, "title").text = title
    SubElement(element, "details").text = details
