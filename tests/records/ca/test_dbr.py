"""What goes on the wire, beside what base sends for the same requests."""

import ctypes
import os
import struct

import caproto
import numpy as np
import pytest

from records import Ioc
from tests.records.ca import raw
from tests.records.ca.raw import CTRL, TIME, Message, connected, mask
from tests.support.base import base_ioc
from tests.support.network import free_port, loopback_environment

DATABASE = """
record(ao, "real") { field(VAL, 300.75) field(PINI, YES) field(EGU, "mbar/s") field(PREC, 3) field(HOPR, 1e3)
    field(LOPR, -5) field(DRVH, 500) field(HIGH, 200) field(HSV, MINOR) field(DESC, "A pressure") }
record(longin, "whole") { field(VAL, -70000) field(PINI, YES) field(EGU, counts) field(LOLO, 3) field(LLSV, MAJOR) }
record(mbbo, "mode") { field(ZRST, Off) field(TWST, Auto) field(VAL, 5) field(PINI, YES) }
record(bo, "switch") { field(ZNAM, Open) field(ONAM, Shut) }
record(stringin, "text") { field(VAL, "12") field(PINI, YES) }
record(waveform, "trace") { field(FTVL, FLOAT) field(NELM, 4) field(INP, [1.5, -2]) field(PREC, 1) }
record(waveform, "words") { field(FTVL, STRING) field(NELM, 3) field(INP, ["1", "2"]) }
record(waveform, "empty") { field(FTVL, LONG) field(NELM, 3) }
record(waveform, "message") { field(FTVL, CHAR) field(NELM, 60) }
"""
NAMES = ["real", "whole", "mode", "switch", "text", "trace", "words", "empty", "real.SCAN", "real.PREC"]
DTYPES = ["S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8"]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    path, port = tmp_path_factory.mktemp("dbr") / "wire.db", free_port()
    path.write_text(DATABASE)
    with base_ioc(path, env=os.environ | loopback_environment(port)):
        yield path, port


@pytest.fixture
async def peers(base, ca_port):
    ioc = Ioc()
    ioc.load(base[0])
    async with ioc.serving(), connected(ca_port) as ours, connected(base[1]) as theirs:
        yield ours, theirs


def meaning(reply):
    """A reply as caproto's structures read it, without its timestamp and padding."""
    if reply.a != 1 or reply.command not in (raw.READ_NOTIFY, raw.EVENT_ADD):
        return reply.command, reply.a
    fields, start = {}, 0
    if reply.kind > raw.DOUBLE:
        structure = caproto.DBR_TYPES[caproto.ChannelType(reply.kind)]
        fields, start = (
            structure.from_buffer_copy(reply.payload.ljust(16, b"\0")).to_dict(),
            ctypes.sizeof(structure),
        )
        fields = {key: value for key, value in fields.items() if "stamp" not in key and "RISC" not in key}
        if reply.kind > 34:
            return repr(fields)
        start = {CTRL: 4}.get(reply.kind, start)  # caproto takes DBR_CTRL_STRING for DBR_TIME_STRING
    values = np.frombuffer(
        reply.payload.ljust(start + 40, b"\0"), DTYPES[reply.kind % 7], reply.count, start
    ).tolist()
    return repr(fields), repr(
        [value.partition(b"\0")[0] if type(value) is bytes else value for value in values]
    )


@pytest.mark.parametrize("name", NAMES)
async def test_every_dbr_type_reads_as_from_base(peers, name):
    answers = []
    for peer in peers:
        channel = await peer.open(name)
        requests = [(kind, count) for kind in (*range(35), 37, 38) for count in (0, 1, channel.count)]
        requests = [(kind, count) for kind, count in requests if kind < 35 or count == 1]
        if name == "text":  # base cannot give a string as an enum, where we parse it
            requests = [(kind, count) for kind, count in requests if kind % 7 != raw.ENUM]
        replies = await peer.ask(*(Message(raw.READ_NOTIFY, *request, channel.b) for request in requests))
        answers.append({"native": channel[1:3], **dict(zip(requests, map(meaning, replies), strict=True))})
    ours, theirs = answers
    assert {key: (ours[key], theirs[key]) for key in ours if ours[key] != theirs[key]} == {}


async def as_phoebus(peer, name, write=None):
    """Connect, read the metadata, subscribe to values and to properties, and perhaps write."""
    channel = await peer.open(name)
    kind, sid = channel.kind, channel.b
    seen = await peer.ask(Message(raw.READ_NOTIFY, CTRL + kind, 1, sid))
    for request in (
        Message(raw.EVENT_ADD, TIME + kind, int(channel.count == 1), sid, 1, mask(1 | 4)),
        Message(raw.EVENT_ADD, CTRL + kind, 1, sid, 2, mask(8)),
        *([write._replace(a=sid)] if write else []),
    ):
        peer.send(request)
        seen.append(await peer.next(raw.EVENT_ADD))
    peer.send(Message(raw.CLEAR, a=sid, b=1))
    await peer.next(raw.CLEAR)
    # Phoebus takes only the metadata from DBR_CTRL.
    return [meaning(reply)[0] if reply.kind >= CTRL else meaning(reply) for reply in seen]


async def test_the_requests_of_phoebus(peers):
    text = Message(
        raw.WRITE, raw.LONG, 4, payload=struct.pack(">4i", *b"abc\0")
    )  # as it writes a long string
    writes = {
        "message": text,
        "real.DESC$": text,
        "switch": Message(raw.WRITE, raw.STRING, 1, payload=b"Shut\0"),
    }
    for name in dict.fromkeys([*NAMES, *writes, "real.RTYP", "real.DESC"]):
        ours, theirs = [await as_phoebus(peer, name, writes.get(name)) for peer in peers]
        assert ours == theirs, name
