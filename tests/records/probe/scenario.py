"""Observations of processing. They follow those of `fields`, and their order matters.

Run as a module against a fresh IOC with probe.db, it prints all the results as one JSON object.
"""

import json
from itertools import pairwise

from tests.records.probe import fields  # noqa: F401
from tests.records.probe.libca import (
    LONG,
    VALUE,
    ca,
    put,
    put_unheeded,
    start_put,
)
from tests.records.probe.observing import (
    SCENARIO,
    after,
    alarm,
    attempt,
    calc,
    each,
    events,
    fence,
    get,
    monitor,
    proc,
    reached,
    see,
    shape,
    start,
    tried,
    va,
    waited,
)

IVOA = {"drive": "Continue normally", "hold": "Don't drive outputs", "ivov": "Set output to IVOV"}

see("process.proc", lambda: after("count.PROC", [1, 1, 0], get, "count"))
see("process.sdis", lambda: after("gate", [0, 1, 0], proc, "gated"))
see("process.disa", lambda: tried("disa", 4.0), ("disa", 1.0), ("disa.DISA", 1))
see("process.flnk", lambda: after("flnk", [1.0, 1.0], get, "flnk_n"))
see("process.flnk_loop", lambda: [proc("loop_a"), va("loop_b")])
see("process.not_passive", lambda: [put("evt.A", 1.0), get("evt"), proc("evt")])
see(
    "process.scan_change",
    lambda: [reached(lambda: get("scan"), 3), put("scan.SCAN", "Passive")],
    ("scan.SCAN", ".1 second"),
)
see("process.simulation", lambda: proc("sim"), ("sim.SIMM", "YES"))
see("link.input_pp_npp", lambda: [proc("in_pp"), proc("in_pp"), proc("in_npp"), get("src_n")])
see("link.output_pp_npp", each(get, "dst_pp dst_npp dst_npp.A"), ("out_pp", 4.0), ("out_npp", 4.0))
see("link.cp", lambda: [reached(lambda: va("cp"), [105, "NO_ALARM/NO_ALARM"])], ("cp_src", 5.0))
see("link.severity", each(proc, "nms ms mss msi", "l_"), ("ms_src", 9.0))
see("link.unresolved", lambda: proc("broken"))
see("link.retarget", lambda: [proc("relink"), put("relink.INP", "P:dol_src"), proc("relink")])
see("link.omsl", lambda: [tried("omsl", 9.0), put("omsl.OMSL", "supervisory"), tried("omsl", 9.0)])
see("link.oif_incremental", lambda: [proc("oif"), proc("oif")])
for short, choice in IVOA.items():
    see(
        "link.ivoa_" + short,
        lambda: [va("ivoa"), get("ivoa_dst")],
        ("ivoa", 1.0),
        ("ivoa.IVOA", choice),
        ("ivoa", 20.0),
    )

see("raw.ai_slope", lambda: [proc("slope"), get("slope.RVAL"), proc("aslo")], ("raw", 100))
see("raw.ao_slope", lambda: after("aoraw", [20.0, 20.3, 0.0], get, "raw"))
see("raw.mbbi", lambda: after("raw", [1, 4, 20, 7], proc, "mraw"))
see("raw.mbbo_rval", lambda: after("embbo", [0, 2], get, "embbo.RVAL"))


def pulse():
    with monitor("pulse", VALUE) as seen:
        result = put("pulse", 1)
        reached(lambda: len(seen), 3)
    return [result, seen]


def oopt(choice):
    for target, value in (("oopt.OOPT", choice), ("oopt.A", 0.0)):
        put(target, value)
    counts = [get("oopt_n")] + [n for _, n in after("oopt.A", [0.0, 1.0, 1.0, 2.0, 0.0], get, "oopt_n")]
    return [int(b - a) for a, b in pairwise(counts)]


def during_delay():
    wait = start_put("odly.A", 6.0)
    during = [reached(lambda: get("odly.DLYA"), 1), get("odly.PACT"), get("odly_dst")]
    return {"during": during, "put": wait(), "then": [get("odly.DLYA"), get("odly_dst")]}


def steps():
    with monitor("step", VALUE) as seen:
        result = waited("steps.PROC", 1)
    return [result, seen]


def compress():
    # Plain puts: base never completes a put-callback that reaches a compress record
    # still short of N samples (it skips recGblFwdLink), and the next one stalls the circuit.
    for v in (1.0, 2.0, 3.0, 5.0):
        put_unheeded("cmp_src", v)
        fence()
    return {"ring": get("ring"), "avg": get("avg")}


def fan():
    put("fan.PROC", 1)
    return [get(f"fan{i}") for i in range(3)]


see("bo.high", pulse, ("pulse", 0))
see("calc.arithmetic", lambda: calc("A+B*C", "A/B", "A%B", "-A%B", "A^B", "-B^2", "B**3**2", "a-b-1"))
see(
    "calc.logic",
    lambda: calc(
        "A>B?10:20", "A=7", "A#7", "A&&0", "!A||B", "A&B", "A|8", "A XOR B", "~A", "A<<B", "-A>>1", "-A>>>1"
    ),
)
see(
    "calc.functions",
    lambda: calc(
        "ABS(C)",
        "NINT(C)",
        "FLOOR(C)",
        "MAX(A,B,C)",
        "SQR(16)",
        "LOG(100)",
        "LN(1)",
        "ATAN2(A,B)",
        "SIN(90*D2R)",
        "ISNAN(A)",
        "D:=A+1;D*2",
    ),
)
see("calc.not_finite", lambda: [[calc(e), alarm("expr")] for e in ("A/0", "SQRT(C)")])
see("calc.bad_expression", lambda: [put("expr.CALC", "A+*"), proc("expr")], ("expr.CALC", "1"))
see(
    "calcout.oopt",
    lambda: {
        c: oopt(c)
        for c in (
            "Every Time",
            "On Change",
            "When Zero",
            "When Non-zero",
            "Transition To Zero",
            "Transition To Non-zero",
        )
    },
)
see("calcout.ocal", each(get, "ocal ocal.OVAL ocal_dst"), ("ocal.A", 3.0))
see("completion.odly", lambda: [waited("odly.A", 5.0), get("odly_dst")])
see("completion.while_active", during_delay)
see("completion.through_link", lambda: [waited("chain", 7.0), get("odly_dst")])
see("completion.seq", steps)
see("fanout.all", fan)
see("fanout.specified", fan, ("fan.SELM", "Specified"), ("fan.SELN", 1))
see("fanout.mask", fan, ("fan.SELM", "Mask"), ("fan.SHFT", 0), ("fan.SELN", 5))
see("compress.ring_and_average", compress)

see(
    "array.nord",
    lambda: [[put("wf", v), get("wf"), get("wf.NORD"), get("wf.NELM")] for v in ([1, 2, 3, 4, 5], [9, 8])],
)
see("array.fixed_count_pads", lambda: get("wf", LONG, 6))
see("array.monitor_length", lambda: events("wf", VALUE, "wf", [[1, 2, 3], [1, 2, 3], [4]]))
see("array.strings", lambda: [tried("wf_string", ["a", "bb"]), tried("wf_char", b"hi")])
see(
    "filter.arr",
    each(lambda n: [shape(n), get(n)], '[2:4] [1:2:7] [-2:] {"arr":{"s":1,"e":2}} {arr:{s:6}}', "wf."),
    ("wf", list(range(10, 18))),
)
see(
    "filter.dbnd",
    lambda: events('filt.{"dbnd":{"abs":2}}', VALUE, "filt", [1.0, 2.0, 2.5, 4.0, 5.0]),
    ("filt", 0.0),
)
see("filter.dec", lambda: events('filt.{"dec":{"n":2}}', VALUE, "filt", [1.0, 2.0, 3.0, 4.0]), ("filt", 0.0))


if __name__ == "__main__":
    start()
    print(json.dumps({name: attempt(run) for name, run in SCENARIO.items()}, allow_nan=False), flush=True)
    ca.ca_context_destroy()
