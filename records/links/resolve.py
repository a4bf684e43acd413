"""Turning the text of a link field into a working link."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from records.core.errors import DatabaseError
from records.core.external import external_of
from records.core.link import Link, PvLink
from records.links.db_link import DbLink
from records.links.monitored import LocalCaLink
from records.links.syntax import Target, parse_link

if TYPE_CHECKING:
    from records.core.fields import Field
    from records.core.record import Record

# Makes a link to a PV of another IOC, from the link's owner, its field, its target and the PV's name.
LinkFactory = Callable[["Record", "Field", Target, str], PvLink]


def resolve(record: Record, field: Field, text: str, factories: Mapping[str, LinkFactory]) -> Link:
    """Raises DatabaseError for bad text. A name that this IOC lacks is looked for on the network."""
    target = parse_link(text, field.dbf)
    if isinstance(target, Link):
        return target
    is_time = field.name == "TSEL" and target.name.endswith(".TIME")
    name = target.name.removesuffix(".TIME") if is_time else target.name
    channel = record.db.channel(name)
    link: PvLink
    if channel is None:
        if "ca" not in factories:
            raise DatabaseError(f"there is no record {name}, and this database has no links to other IOCs")
        link = factories["ca"](record, field, target, name)
    elif target.process in ("PP", "NPP") and external_of(channel) is None:
        link = DbLink(record, field, target, channel)
    else:
        link = LocalCaLink(record, field, target, channel)
    link.is_time = is_time
    return link
