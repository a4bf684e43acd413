"""Random messages, cut at random places, to the server's circuit and to the client's."""

import asyncio
import socket
import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from records import Ao, Calc, Ioc, Mbbo, ServerSettings, Stringout, Waveform
from records.ca import Client, ClientSettings, Feed, dbr
from records.ca.client.values import request_of
from records.ca.server.circuit import Circuit
from records.ca.server.server import Server
from tests.records.ca import raw
from tests.records.ca.raw import TIME, Message, Sink, feed
from tests.support.network import free_port

NAMES = ["ao", "mbbo", "text", "floats", "words", "calc.CALC$", "ao.OUT", "ao.SCAN", "floats.[1:]", "ao.DTYP"]
pieces = st.sampled_from([1, 7, 100, 60_000])


def messages(commands, a, b):
    message = st.builds(
        Message,
        st.sampled_from(commands),
        st.integers(0, 38),
        st.sampled_from([1, 1, 1, 0, 2, 5, 70_000]),
        a,
        b,
        st.binary(min_size=48, max_size=64)
        | st.sampled_from([b"\xff" * 480, bytes(480), b"1e999\0".ljust(480), b""]),
    )
    return st.tuples(st.lists(message, min_size=1, max_size=12), st.just(b"") | st.binary(max_size=40)).map(
        lambda parts: b"".join(map(bytes, parts[0])) + parts[1]
    )


def faults(caplog):
    found = [record.exc_info for record in caplog.records if record.exc_info]
    caplog.clear()
    return found


async def serve(data, piece):
    ioc = Ioc()
    add = ioc.group().add
    for kind, name in ((Ao, "ao"), (Mbbo, "mbbo"), (Stringout, "text"), (Calc, "calc")):
        add(kind, name, TSE=-2)
    add(Waveform, "floats", FTVL="FLOAT", NELM=5, INP="", TSE=-2)
    add(Waveform, "words", FTVL="STRING", NELM=2, INP="", TSE=-2)
    with socket.socket() as sock:
        async with ioc.processing():
            circuit, sink = Circuit(Server(ioc.channel, ServerSettings())), Sink(sock)
            circuit.connection_made(sink)
            feed(
                circuit,
                b"".join(bytes(Message(raw.CREATE, payload=name.encode() + b"\0")) for name in NAMES),
                999,
            )
            feed(circuit, data, piece, sink.is_closing)
            circuit.connection_lost(None)
    return bytes(sink.written), sink.aborted


@given(
    messages(
        [1, 1, 2, 3, 4, 4, 6, 8, 9, 12, 15, 15, 18, 19, 19], st.integers(1, len(NAMES)), st.integers(0, 2)
    ),
    pieces,
)
def test_the_server_answers_alike_however_requests_are_cut(caplog, data, piece):
    assert asyncio.run(serve(data, piece)) == asyncio.run(serve(data, len(data)))
    assert faults(caplog) == []


async def receive(data, piece):
    """What a client makes of `data`, with a scalar PV of each type and an array all streaming to one feed."""
    events = []

    def take(burst):
        columns = burst.tags, burst.values, burst.time_ns, burst.severity, burst.status
        events.extend(zip(*(column.tolist() for column in columns), strict=True))

    async with Client(ClientSettings((), (), free_port())) as client:
        circuit, bulk = client._circuit_to(("127.0.0.1", 0)), Feed(take, latency=0)
        circuit.task.cancel()
        for kind, count in (*((kind, 1) for kind in range(7)), (raw.DOUBLE, 10_000)):
            pv = client.pv("x")
            pv.stream(bulk, pv._cid - 1)
            client._finder.forget(pv._cid)
            client._found(pv._cid, circuit.address)
            feed(circuit, bytes(Message(raw.CREATE, kind, count, pv._cid, 1)), 99)
        feed(circuit, data, piece, lambda: circuit.closed)
        return events, circuit.closed


@given(messages([1, 1, 1, 11, 15, 18, 19, 22, 26, 27, 99], st.integers(0, 3), st.integers(0, 9)), pieces)
def test_the_client_survives_any_reply(caplog, data, piece):
    assert asyncio.run(receive(data, piece))[1] == asyncio.run(receive(data, len(data)))[1]
    assert faults(caplog) == []


LAYOUTS = [">40s", ">2xh", ">f", ">2xH", ">3xB", ">i", ">4xd"]  # after the timestamp, from db_access.h


@given(
    st.lists(
        st.tuples(st.integers(0, 10), st.integers(0, 255), st.integers(0, 2**32 - 1), st.integers(1, 9)),
        max_size=30,
    ),
    st.sampled_from([33, 200, 60_000, 1 << 20]),
)
def test_bursts_hold_each_event_once_and_in_order(script, piece):
    data, expected = b"", []
    for tag, number, seconds, repeats in script:
        stamp = struct.pack(">HHII", number % 22, number % 4, seconds, 999_999_999)
        value, shown = number, number
        if tag == 0:
            value, shown = b"%d\0stale" % number, b"%d" % number
        if tag < 7:
            message = Message(raw.EVENT_ADD, TIME + tag, 1, 1, tag, stamp + struct.pack(LAYOUTS[tag], value))
        elif tag == 7:
            shown, repeats = [number] * (9000 if number % 8 == 0 else number), 1
            payload = stamp + bytes(4) + np.array(shown, ">f8").tobytes()
            message = Message(raw.EVENT_ADD, TIME + raw.DOUBLE, len(shown), 1, tag, payload)
        elif tag == 8:  # a string without its padding
            tag, shown, message = 0, b"ab", Message(raw.EVENT_ADD, TIME, 1, 1, 0, stamp + b"ab\0")
        else:  # no events: an unreadable value, and a subscription that is not ours
            data += bytes(
                Message(raw.EVENT_ADD, TIME + 6, 1, *((368, 6) if tag == 9 else (1, 2**31)), bytes(24))
            )
            continue
        data += bytes(message) * repeats
        expected += [(tag, shown, (seconds + 631_152_001) * 10**9 - 1, number % 4, number % 22)] * repeats
    events, closed = asyncio.run(receive(data, piece))
    assert not closed
    assert sorted(events, key=lambda event: event[0]) == sorted(expected, key=lambda event: event[0])


@given(
    st.lists(st.integers(-(2**40), 2**40) | st.floats(allow_nan=False), min_size=2, max_size=5),
    st.sampled_from([1, 3, 4, 5, 6]),
)
def test_a_put_reaches_the_server_unrounded(values, native):
    assert dbr.written_value(*request_of(values, native, 5)).tolist() == values
