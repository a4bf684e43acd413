"""Channel Access as bare messages, with none of the product's code."""

import asyncio
import contextlib
import socket
import struct
from typing import NamedTuple

VERSION, EVENT_ADD, EVENT_CANCEL, READ, WRITE, _, SEARCH, _, EVENTS_OFF, EVENTS_ON, _, ERROR, CLEAR = range(
    13
)
READ_NOTIFY, CREATE, WRITE_NOTIFY, CLIENT_NAME, ACCESS_RIGHTS, ECHO, SERVER_DISCONNECT = (
    15,
    18,
    19,
    20,
    22,
    23,
    27,
)
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TIME, CTRL = 14, 28


class Message(NamedTuple):
    command: int
    kind: int = 0
    count: int = 0
    a: int = 0
    b: int = 0
    payload: bytes = b""

    def __bytes__(self):
        payload = self.payload + bytes(-len(self.payload) % 8)
        if len(payload) < 0xFFFF and self.count < 0xFFFF:
            return struct.pack(">4H2I", self.command, len(payload), *self[1:5]) + payload
        return (
            struct.pack(">4H4I", self.command, 0xFFFF, self.kind, 0, self.a, self.b, len(payload), self.count)
            + payload
        )


def mask(events):
    return struct.pack(">12xH2x", events)


def double(value):
    return struct.pack(">d", value)


class Peer:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, *messages):
        self.writer.write(b"".join(map(bytes, messages)))

    async def receive(self):
        async with asyncio.timeout(30):
            command, size, kind, count, a, b = struct.unpack(">4H2I", await self.reader.readexactly(16))
            if size == 0xFFFF:
                size, count = struct.unpack(">2I", await self.reader.readexactly(8))
            return Message(command, kind, count, a, b, await self.reader.readexactly(size))

    async def next(self, command):
        while (message := await self.receive()).command != command:
            pass
        return message

    async def ask(self, *messages):
        """All that the server says before it answers an echo sent after `messages`."""
        self.send(*messages, Message(ECHO))
        replies = []
        while (message := await self.receive()).command != ECHO:
            replies.append(message)
        return replies

    async def open(self, name):
        """The reply, in which `b` is the server's id for the channel."""
        self.send(Message(CREATE, a=1, b=13, payload=name.encode() + b"\0"))
        return await self.next(CREATE)

    async def hung_up(self):
        with contextlib.suppress(ConnectionError):
            await asyncio.wait_for(self.reader.read(), 30)
        return True


@contextlib.asynccontextmanager
async def connected(port, receive_buffer=None):
    sock = socket.socket()
    if receive_buffer:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    sock.connect(("127.0.0.1", port))
    peer = Peer(*await asyncio.open_connection(sock=sock))
    try:
        await peer.ask(Message(VERSION, count=13), Message(CLIENT_NAME, payload=b"operator\0"))
        yield peer
    finally:
        peer.writer.transport.abort()


class Sink(asyncio.Transport):
    """A transport that keeps what is written to it."""

    def __init__(self, sock):
        super().__init__({"socket": sock})
        self.written = bytearray()
        self.aborted = False

    def write(self, data):
        self.written += data

    def abort(self):
        self.aborted = True

    def is_closing(self):
        return self.aborted

    def set_write_buffer_limits(self, high=None, low=None):
        pass


def feed(protocol, data, piece, closed=lambda: False):
    """Give a buffered protocol `data`, so many bytes at a time."""
    for at in range(0, len(data), piece):
        if closed():
            return
        part = data[at : at + piece]
        protocol.get_buffer(-1)[: len(part)] = part
        protocol.buffer_updated(len(part))
