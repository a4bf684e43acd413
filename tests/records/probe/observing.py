"""Ways to look at an IOC. Monitors are fenced with a put to P:sync, not with sleeps."""

import threading
import time
from contextlib import contextmanager

from tests.records.probe.libca import (
    CHAR,
    CTRL,
    LONG,
    TIME,
    TIMEOUT,
    TYPES,
    VALUE,
    Failed,
    ca,
    chan,
    native,
    plain,
    put,
    read,
    subscribe,
)
from tests.support.waiting import TimedOut, wait_for


def get(name, dbr=None, count=0):
    return read(name, native(name) if dbr is None else dbr, count)["value"]


def timed(name):
    return read(name, TIME + native(name))


def alarm(name):
    return timed(name)["alarm"]


def va(name):
    r = timed(name)
    return [r["value"], r["alarm"]]


def meta(name):
    return {k: v for k, v in read(name, CTRL + native(name)).items() if k not in ("value", "alarm")}


def shape(name):
    return f"{TYPES[native(name)]}[{ca.ca_element_count(chan(name))}]"


def text(name):
    return plain(bytes(get(name, CHAR)))


def attempt(fn, *args):
    try:
        return fn(*args)
    except Failed as e:
        return f"error: {e}"


def reached(fn, want):
    """`want`, or else the last value seen, which the comparison then shows."""
    try:
        return wait_for(fn, TIMEOUT, check=lambda got: got == want, pause=0.01)
    except TimedOut as error:
        return error.last


fence_seen, fence_count = threading.Event(), 0


def start():
    ca.ca_context_create(1)
    assert not get("sync"), "this IOC has been probed before"
    subscribe("sync", VALUE, LONG, lambda r: r["value"] == fence_count and fence_seen.set())
    fence()


def fence():
    """Return once every event the server posted before now has arrived."""
    global fence_count
    fence_count += 1
    fence_seen.clear()
    put("sync", fence_count)
    if not fence_seen.wait(TIMEOUT):
        raise Failed("fence timed out")


@contextmanager
def monitor(name, mask, key="value", family=TIME):
    seen = []
    evid = subscribe(name, mask, family + native(name), lambda r: seen.append(r.get(key)))
    try:
        reached(lambda: bool(seen), True)
        fence()
        yield seen
        fence()
    finally:
        ca.ca_clear_subscription(evid)


def events(name, mask, target, values, key="value", family=TIME):
    """The first event, then whatever the puts of `values` to `target` cause."""
    with monitor(name, mask, key, family) as seen:
        for v in values:
            put(target, v)
            fence()
    return seen


def after(target, values, fn, *args):
    """[put value, fn(*args)] after each put. fn's argument defaults to target."""
    return [[v, (put(target, v), fn(*(args or [target])))[1]] for v in values]


def tried(name, value, dbr=None):
    return {"put": put(name, value, dbr), "then": va(name)}


def proc(name):
    put(name + ".PROC", 1)
    return va(name)


def waited(name, value):
    start = time.monotonic()
    return {"put": put(name, value), "waited": time.monotonic() - start > 0.5}


def calc(*expressions):
    return {e: (put("expr.CALC", e), proc("expr")[0])[1] for e in expressions}


SCENARIO = {}


def see(name, fn, *setup):
    """Register an observation; `setup` is (channel, value) puts made first."""
    assert name not in SCENARIO

    def run():
        for target, value in setup:
            put(target, value)
        return fn()

    SCENARIO[name] = run


def each(fn, names, prefix=""):
    return lambda: {n: attempt(fn, prefix + n) for n in names.split()}
