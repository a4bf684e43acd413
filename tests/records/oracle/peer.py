"""A blocking Channel Access client that asks for exactly what it is told, and shares no code with ours."""

import socket
import struct
from collections import defaultdict
from typing import NamedTuple

from tests.support.waiting import wait_for

STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TIME, CTRL, PUT_ACKT, PUT_ACKS = 14, 28, 35, 36

_HEADER = struct.Struct(">HHHHII")
_VERSION, _EVENT, _WRITE, _ERROR, _READ, _CREATE, _WRITE_NOTIFY = 0, 1, 4, 11, 15, 18, 19
_CLIENT_NAME, _HOST_NAME, _RIGHTS, _ECHO, _NO_CHANNEL = 20, 21, 22, 23, 26
_CODES = ("40s", "h", "f", "H", "B", "i", "d")
_TIME_PADDING = (0, 2, 0, 2, 3, 0, 4)
_LIMITS = {SHORT: "8s8h", FLOAT: "h2x8s8f", CHAR: "8s8Bx", LONG: "8s8i", DOUBLE: "h2x8s8d", STRING: ""}
_BATCH = 400  # requests in flight, so that neither side's buffers fill


class Channel(NamedTuple):
    sid: int
    native: int
    capacity: int
    rights: int


class Reading(NamedTuple):
    values: tuple
    alarm: tuple = ()
    stamp: int = 0
    meta: tuple = ()


def _plain(value):
    if isinstance(value, bytes):
        return value.partition(b"\0")[0].decode("latin-1")
    return value if value == value else "nan"


def _decode(dbr, count, status, payload):
    if status != 1:
        return Reading(("failed", status))
    kind, start, extra = dbr % 7, 0, {}
    if dbr >= TIME:
        extra["alarm"] = struct.unpack_from(">HH", payload)
        if dbr < CTRL:
            seconds, nanoseconds = struct.unpack_from(">II", payload, 4)
            extra["stamp"], start = seconds * 10**9 + nanoseconds, 12 + _TIME_PADDING[kind]
        elif kind == ENUM:
            states, *names = struct.unpack_from(">h" + "26s" * 16, payload, 4)
            extra["meta"], start = tuple(map(_plain, names[:states])), 422
        else:
            layout = struct.Struct(">4x" + _LIMITS[kind])
            extra["meta"], start = tuple(map(_plain, layout.unpack_from(payload))), layout.size
    if kind == STRING:
        payload = payload.ljust(start + 40 * count, b"\0")
    return Reading(
        tuple(map(_plain, struct.unpack_from(">" + _CODES[kind] * count, payload, start))), **extra
    )


def _message(command, payload=b"", dbr=0, count=0, first=0, second=0):
    payload += bytes(-len(payload) % 8)
    return _HEADER.pack(command, len(payload), dbr, count, first, second) + payload


def _dial(port):
    try:
        return socket.create_connection(("127.0.0.1", port), timeout=30)
    except ConnectionRefusedError:
        return None


class Peer:
    def __init__(self, port):
        self.channels = {}
        self.events = defaultdict(list)  # by (name, mask)
        self._socket = wait_for(lambda: _dial(port), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._rest = b""
        self._replies = {}
        self._rights = {}
        self._subscriptions = []
        self._serial = 0
        self._error = None
        greeting = _message(_VERSION, count=13) + _message(_CLIENT_NAME, b"test\0")
        self._socket.sendall(greeting + _message(_HOST_NAME, b"localhost\0"))

    def close(self):
        self._socket.close()

    def _receive(self):
        chunk = self._socket.recv(1 << 20)
        assert chunk, "the server closed the circuit"
        data, at = self._rest + chunk, 0
        while at + 16 <= len(data):
            command, size, dbr, count, first, second = _HEADER.unpack_from(data, at)
            if at + 16 + size > len(data):
                break
            self._handle(command, dbr, count, first, second, data[at + 16 : at + 16 + size])
            at += 16 + size
        self._rest = data[at:]

    def _handle(self, command, dbr, count, first, second, payload):
        if command == _EVENT:
            self.events[self._subscriptions[second]].append(_decode(dbr, count, first, payload))
        elif command == _READ:
            self._replies[second] = _decode(dbr, count, first, payload)
        elif command == _WRITE_NOTIFY:
            self._replies[second] = first
        elif command == _RIGHTS:
            self._rights[first] = second
        elif command == _CREATE:
            self._replies[first] = Channel(second, dbr, count, self._rights.pop(first))
        elif command == _NO_CHANNEL:
            self._replies[first] = None
        elif command == _ERROR:
            self._error = second
        elif command == _ECHO:
            self._replies["echo"] = None

    def _ask(self, requests):
        """The replies to `requests`, each a function from a serial number to a message."""
        replies = []
        for start in range(0, len(requests), _BATCH):
            batch = requests[start : start + _BATCH]
            serials = range(self._serial, self._serial + len(batch))
            self._serial += len(batch)
            self._socket.sendall(b"".join(request(n) for request, n in zip(batch, serials, strict=True)))
            for serial in serials:
                while serial not in self._replies:
                    self._receive()
                replies.append(self._replies.pop(serial))
        return replies

    def _echo(self, before=b""):
        self._socket.sendall(before + _message(_ECHO))
        while "echo" not in self._replies:
            self._receive()
        del self._replies["echo"]

    def connect(self, names):
        """For each name, its type, capacity and rights, or None."""
        requests = [lambda n, x=name: _message(_CREATE, x.encode() + b"\0", 0, 0, n, 13) for name in names]
        self.channels.update(zip(names, self._ask(requests), strict=True))
        return {name: self.channels[name] and self.channels[name][1:] for name in names}

    def read(self, names, family=0, kind=None):
        def request(channel):
            dbr = family + (channel.native if kind is None else kind)
            return lambda serial: _message(_READ, b"", dbr, 0, channel.sid, serial)

        return dict(zip(names, self._ask([request(self.channels[name]) for name in names]), strict=True))

    def subscribe(self, keys):
        for start in range(0, len(keys), _BATCH):
            messages = b""
            for name, mask in keys[start : start + _BATCH]:
                channel, serial = self.channels[name], len(self._subscriptions)
                request = struct.pack(">12xH2x", mask)
                messages += _message(_EVENT, request, TIME + channel.native, 0, channel.sid, serial)
                self._subscriptions.append((name, mask))
            self._echo(messages)

    def put(self, name, dbr, values, callback=True):
        """The status of a put-callback. A plain put has one only if it fails."""
        encoded = [value.encode() if isinstance(value, str) else value for value in values]
        payload = struct.pack(">" + _CODES[dbr if dbr < 7 else ENUM] * len(values), *encoded)
        parts = payload, dbr, len(values), self.channels[name].sid
        if callback:
            return self._ask([lambda serial: _message(_WRITE_NOTIFY, *parts, serial)])[0]
        self._error = None
        self._echo(_message(_WRITE, *parts))
        return self._error

    def await_event(self, key):
        while not self.events.get(key):
            self._receive()
        del self.events[key]
