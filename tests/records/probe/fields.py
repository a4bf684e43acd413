"""Observations of single records: first state, types, descriptions, alarms, monitors and puts."""

import math

from tests.records.probe.libca import (
    ALARM,
    CLASS_NAME,
    CTRL,
    DOUBLE,
    ENUM,
    LOG,
    LONG,
    PROPERTY,
    PUT_ACKS,
    STRING,
    VALUE,
    ca,
    chan,
    put,
)
from tests.records.probe.observing import (
    after,
    alarm,
    attempt,
    each,
    events,
    get,
    meta,
    see,
    shape,
    text,
    timed,
    tried,
    va,
)

BASIC = "ai ao bi bo mbbi mbbo longin longout stringin stringout waveform"
OTHER = "lsi lso calc calcout fanout seq compress"
LONG_NAME = "a_record_name_longer_than_forty_characters_0123"

see("init.basic", each(va, BASIC))
see("init.other", each(va, OTHER))
see("init.fields", each(lambda n: get(n, STRING), "UDF STAT SEVR PACT", "ai."))
see("init.timestamp_zero", lambda: timed("ai")["stamp"] == (0, 0))
see("init.val_in_db", lambda: [va("init_val"), get("init_val.UDF")])
see("init.pini", lambda: [va("init_pini"), get("init_pini.UDF")])
see("init.constant_inp", lambda: [va("init_const"), get("init_const.UDF")])
see("init.first_put", lambda: [va("first"), get("first.UDF"), timed("first")["stamp"][0] > 0], ("first", 1.0))

see("type.basic", each(shape, BASIC))
see("type.other", each(shape, OTHER))
see("type.mbbo_without_states", lambda: shape("mbbo_bare"))
see("type.waveforms", each(shape, "char short ushort ulong float string", "wf_"))
see("type.fields", each(shape, "DESC EGU PREC SCAN PROC UDF DISP HIHI HHSV RVAL ROFF INP FLNK NAME", "ai."))
see("type.rtyp", each(lambda n: get(n + ".RTYP"), BASIC))
see("type.class_name", lambda: get("ai", CLASS_NAME, 1))

see("meta.ai", lambda: meta("ai"))
see("meta.ao_ctrl_is_drive", lambda: meta("ao"))
see("meta.longin", lambda: meta("longin"))
see("meta.limits_without_severity", lambda: meta("nosev"))
see("meta.of_hihi_field", lambda: meta("ai.HIHI"))
see("meta.enum_states", each(meta, "bi bo mbbi mbbo"))
see("meta.menus", each(meta, "SCAN SEVR PINI", "ai."))
see(
    "field.values",
    each(lambda n: get(n, STRING), "NAME DESC EGU PREC HOPR HIHI HHSV SCAN DTYP DISV ASG", "ai."),
)
see("field.carries_record_alarm", lambda: alarm("ai.EGU"))
see(
    "field.write_access",
    each(lambda n: bool(ca.ca_write_access(chan(n))), "VAL DESC NAME STAT SEVR PACT RTYP LALM", "ai."),
)
see("field.link_text", each(get, "in_pp.INP cp.INPA l_ms.INP flnk.FLNK init_const.INP out_pp.OUT"))
see("field.unknown", lambda: attempt(chan, "ai.NOPE", 0.5))
see("name.alias", lambda: [get("ai_alias.NAME"), get("ai_alias.EGU")])
see("name.val_and_trailing_dot", each(shape, "ai.VAL ai."))
see("name.truncated", lambda: get(LONG_NAME + ".NAME"))
see("name.dollar", lambda: [shape(LONG_NAME + ".NAME$"), text(LONG_NAME + ".NAME$")])
see("name.dollar_shapes", each(shape, "ai.DESC$ ai.INP$ stringout.VAL$ stringout.$"))

see("alarm.limits", lambda: after("lim", [0.0, 69.9, 70.0, 90.0, 0.0, -70.0, -90.0, 0.0], alarm))
see("alarm.hyst_high", lambda: after("hyst", [0.0, 71.0, 66.0, 65.0, 64.0, 91.0, 86.0, 84.0], alarm))
see("alarm.hyst_low", lambda: after("hyst", [0.0, -91.0, -86.0, -84.0, -66.0, -64.0], alarm))
see("alarm.longin", lambda: after("llim", [9, 10, 20, -10, -20], alarm))
see("alarm.needs_severity", lambda: after("nosev", [8.0, 100.0], alarm))
see("alarm.limit_put_processes", lambda: after("lim.HIGH", [40.0, 70.0], alarm, "lim"), ("lim", 50.0))
see("alarm.stat_sevr_fields", lambda: [get("lim.STAT", STRING), get("lim.SEVR", STRING)], ("lim", 95.0))
see("alarm.nan", lambda: [tried("first", math.nan), get("first.UDF")])
see(
    "alarm.acknowledge",
    lambda: [get("ack.ACKS", STRING), put("ack", 2, PUT_ACKS), get("ack.ACKS", STRING)],
    ("ack", 9.0),
    ("ack", 0.0),
)
see("alarm.bi_state", lambda: after("state", [0, 1, 0], alarm))
see("alarm.bi_change_of_state", lambda: after("cos", [0, 1, 1, 0], alarm))
see("alarm.mbbi_state", lambda: after("mstate", [0, 1, 2, 0], alarm))

RAMP = [0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 5.5, 6.0, 11.0]
see("monitor.mdel", lambda: events("dead", VALUE, "dead", RAMP), ("dead", 0.0))
see("monitor.adel", lambda: events("dead", LOG, "dead", RAMP), ("dead", 0.0))
see("monitor.same_value", lambda: events("m0", VALUE, "m0", [1.0, 1.0, 2.0, 2.0]), ("m0", 0.0))
see("monitor.mdel_negative", lambda: events("mneg", VALUE, "mneg", [1.0, 1.0, 1.0]), ("mneg", 0.0))
see(
    "monitor.dbe_alarm",
    lambda: events("malarm", ALARM, "malarm", [1.0, 6.0, 7.0, 2.0], "alarm"),
    ("malarm", 0.0),
)
see("monitor.value_mask_skips_alarm", lambda: events("malarm", VALUE, "malarm", [6.0, 0.0]), ("malarm", 0.0))
see(
    "monitor.sevr_field",
    lambda: events("malarm.SEVR", VALUE, "malarm", [1.0, 6.0, 7.0, 2.0]),
    ("malarm", 0.0),
)
see("monitor.property_egu", lambda: events("prop", PROPERTY, "prop.EGU", ["um", "um", "nm"], "units", CTRL))
see("monitor.property_skips_value", lambda: events("prop", PROPERTY, "prop", [1.0, 2.0], "value", CTRL))
see("monitor.value_skips_property", lambda: events("prop", VALUE, "prop.EGU", ["km"]))
see("monitor.property_states", lambda: events("eprop", PROPERTY, "eprop.ONAM", ["Running"], "states", CTRL))
see("monitor.desc_field", lambda: events("prop.DESC", VALUE, "prop.DESC", ["a", "a", "b"]))
see("monitor.string_same_value", lambda: events("mstr", VALUE, "mstr", ["a", "a", "b"]))

see("put.ao_drive_clamp", lambda: [tried("drv", v) for v in (5.0, 50.0, -50.0)])
see("put.longout_drive_clamp", lambda: [tried("ldrv", v) for v in (5, 50, -50)])
see("put.beyond_hopr", lambda: [tried("opr", 50.0), tried("iopr", 50.0)])
see("put.oroc", lambda: after("oroc", [5.0, 5.0, 5.0], get, "oroc.OVAL"))
see(
    "put.disp",
    lambda: [tried("disp", 2.0), put("disp.DISP", 0), tried("disp", 3.0)],
    ("disp", 1.0),
    ("disp.DISP", 1),
)
see("put.string_to_double", lambda: [tried("conv", v) for v in ("1.5", " 2e1 ")])
see("put.bad_string_to_double", lambda: [tried("conv", "abc"), tried("conv", 1.0)], ("conv", 1.0))
see("put.to_long", lambda: [tried("lconv", v) for v in (2.9, -2.9, "0x10")])
see("put.enum_by_string", lambda: [tried("ebo", "On"), tried("embbo", "C"), get("embbo", STRING)])
see("put.enum_by_numeric_string", lambda: tried("embbo", "1"))
see("put.enum_bad_string", lambda: tried("embbo", "Nope"), ("embbo", 0))
see(
    "put.enum_out_of_range",
    lambda: [[tried("embbo", v, ENUM), attempt(get, "embbo", STRING)] for v in (5, 20)],
)
see("put.bo_out_of_range", lambda: tried("ebo", 5, ENUM))
see("put.menu", lambda: [put("conv.HHSV", "MAJOR"), put("conv.HHSV", "HUGE"), get("conv.HHSV")])
see("put.read_only_field", lambda: [put("conv.SEVR", 2), put("conv.NAME", "x")])
see("get.string_uses_prec", lambda: after("conv", [3.14159, -0.005, 1e20], get, "conv", STRING))
see("get.double_as_long", lambda: after("conv", [2.9, -2.9], get, "conv", LONG))
see("get.bad_conversion", lambda: attempt(get, "str", DOUBLE), ("str", "abc"))
see("string.dollar_put", lambda: [put("str.VAL$", b"via chars"), get("str"), text("str.VAL$")])
see(
    "string.lso",
    lambda: [shape("long.VAL$"), text("long.VAL$"), get("long"), get("long.LEN")],
    ("long.VAL$", b"0123456789" * 7),
)
see("string.lsi_truncates", lambda: [text("long_in.VAL$"), get("long_in.LEN")])
