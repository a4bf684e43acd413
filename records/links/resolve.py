"""Turning the text of a link field into a working link."""

from __future__ import annotations

from typing import TYPE_CHECKING

from records.ca.link import RemoteLink
from records.core.external import guest_of
from records.core.link import Link, PvLink
from records.links.db_link import DirectLink
from records.links.monitored import LocalLink
from records.links.syntax import parse_link

if TYPE_CHECKING:
    from records.core.fields import Field
    from records.core.record import Record


def resolve(record: Record, field: Field, text: str) -> Link:
    """Raises DatabaseError for bad text. A name that this IOC lacks is looked for on the network."""
    target = parse_link(text, field.dbf)
    if isinstance(target, Link):
        return target
    is_time = field.name == "TSEL" and target.name.endswith(".TIME")
    name = target.name.removesuffix(".TIME") if is_time else target.name
    channel = record.db.channel(name)
    link: PvLink
    if channel is None:
        link = RemoteLink(record, field, target, name)
    elif target.process in ("PP", "NPP") and guest_of(channel) is None:
        link = DirectLink(record, field, target, channel)
    else:
        link = LocalLink(record, field, target, channel)
    link.is_time = is_time
    return link
