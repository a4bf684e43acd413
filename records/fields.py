"""What a record type of your own declares its fields with. See `Ioc.register_record_type`."""

from records.core.alarm import DBE_ALARM, DBE_LOG, DBE_VALUE
from records.core.convert import Dbf
from records.core.fields import (
    MOD,
    PP,
    PROP,
    RO,
    Field,
    double,
    inlink,
    integer,
    menu,
    outlink,
    state,
    string,
)
from records.core.meta import Meta

__all__ = [
    "DBE_ALARM",
    "DBE_LOG",
    "DBE_VALUE",
    "MOD",
    "PP",
    "PROP",
    "RO",
    "Dbf",
    "Field",
    "Meta",
    "double",
    "inlink",
    "integer",
    "menu",
    "outlink",
    "state",
    "string",
]
