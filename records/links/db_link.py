"""Links within one IOC, which read, write and process their target at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from records.core.convert import Array, Dbf
from records.core.errors import ConversionError, PutError
from records.core.link import PvLink
from records.core.menus import PASSIVE
from records.core.meta import Meta
from records.links.syntax import Target

if TYPE_CHECKING:
    from records.core.channel import Channel
    from records.core.common import Stamp
    from records.core.fields import Field
    from records.core.record import Record


class DbLink(PvLink):
    """A database link to a field in the same IOC."""

    __slots__ = ("_describing", "_name", "_source", "_unconverted", "channel", "process_passive")

    direct = True

    def __init__(self, owner: Record, field: Field, target: Target, channel: Channel) -> None:
        super().__init__(target.text(field.dbf), owner, field.name, target.severity)
        self.channel = channel
        self.process_passive = target.process == "PP"
        self._describing = False
        # Most reads want a number in the type that it has, and need nothing of the channel.
        self._source, self._name = channel.record, channel.field.name
        self._unconverted = channel.dbf if channel.is_plain_number else None

    def get(self, dbf: Dbf) -> Any:
        if dbf is not self._unconverted:
            return self._read(dbf, whole=False)
        source = self._source
        if self.process_passive and source.SCAN == PASSIVE and not self.owner.process_target(source):
            self.fail()
            return None
        if source.SEVR and source is not self.owner:
            self.inherit(self.owner, source.STAT, source.SEVR, source.AMSG)
        return getattr(source, self._name)

    def get_array(self, dbf: Dbf) -> Array | None:
        values: Array | None = self._read(dbf, whole=True)
        return values

    def _read(self, dbf: Dbf, whole: bool) -> Any:
        source = self.channel.record
        if self.process_passive and source.SCAN == PASSIVE and not self.owner.process_target(source):
            self.fail()
            return None
        try:
            value = self.channel.get_array(dbf) if whole else self.channel.get_for_link(dbf)
        except ConversionError:
            self.fail()
            return None
        if source.SEVR and source is not self.owner:
            self.inherit(self.owner, source.STAT, source.SEVR, source.AMSG)
        return value

    def put(self, value: Any) -> bool:
        owner, target = self.owner, self.channel.record
        try:
            self.channel.store(value)
        except PutError:
            self.inherit(target, owner.NSTA, owner.NSEV, owner.NAMSG)
            self.fail()
            return False
        if owner.NSEV:
            self.inherit(target, owner.NSTA, owner.NSEV, owner.NAMSG)
        processes = self._name == "PROC" or (self.process_passive and target.SCAN == PASSIVE)
        if processes and not owner.process_target(target):
            self.fail()
            return False
        return True

    def forward(self) -> None:
        if self.channel.record.SCAN == PASSIVE:
            self.owner.process_target(self.channel.record)

    def shape(self) -> tuple[Dbf, int]:
        return self.channel.dbf, self.channel.capacity

    def stamp(self) -> Stamp:
        return self.channel.record.stamp

    def meta(self) -> Meta | None:
        if self._describing:  # fields that borrow their description from each other
            return None
        self._describing = True
        try:
            return self.channel.meta()
        finally:
            self._describing = False
