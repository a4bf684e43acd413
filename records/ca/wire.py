"""Channel Access message headers, command numbers and status codes.

Messages that carry values are packed with `struct` here, because caproto's message objects cost tens
of microseconds each. The rest use caproto's.
"""

import socket
import struct
from collections.abc import Iterator
from typing import Final

MINOR_VERSION: Final = 13
MAX_PV_NAME: Final = 1000  # bytes, filters included: a search must fit a datagram
_DONT_REPLY: Final = 5

# command, payload size, data type, count, parameter 1, parameter 2
HEADER: Final = struct.Struct(">HHHHII")
Header = tuple[int, int, int, int, int, int]
EXTENSION: Final = struct.Struct(">II")  # payload size and count, when the header's size is 0xFFFF
_FOUND: Final = struct.Struct(">HHHHIIH6x")

VERSION: Final = 0
EVENT_ADD: Final = 1
EVENT_CANCEL: Final = 2
READ: Final = 3
WRITE: Final = 4
SEARCH: Final = 6
EVENTS_OFF: Final = 8
EVENTS_ON: Final = 9
READ_SYNC: Final = 10
ERROR: Final = 11
CLEAR_CHANNEL: Final = 12
BEACON: Final = 13
NOT_FOUND: Final = 14
READ_NOTIFY: Final = 15
CREATE_CHANNEL: Final = 18
WRITE_NOTIFY: Final = 19
CLIENT_NAME: Final = 20
HOST_NAME: Final = 21
ACCESS_RIGHTS: Final = 22
ECHO: Final = 23
REPEATER_REGISTER: Final = 24
CREATE_CHANNEL_FAILED: Final = 26
SERVER_DISCONNECT: Final = 27

ECA_NORMAL: Final = 1
ECA_ALLOCMEM: Final = 48
ECA_TOLARGE: Final = 72
ECA_BADTYPE: Final = 114
ECA_GETFAIL: Final = 152
ECA_PUTFAIL: Final = 160
ECA_BADCOUNT: Final = 176
ECA_BADSTR: Final = 186
ECA_BADMONID: Final = 242
ECA_PUTCBINPROG: Final = 362
ECA_NORDACCESS: Final = 368
ECA_NOWTACCESS: Final = 376
ECA_NOCONVERT: Final = 400

# In the unused fields of a version message: the sender is one of our servers. See `records.ca.server.relay`.
RELAY_MARK: Final = (0x696F6373, 0x72656C79)

# In the unused type field of an error message: it gives the reason for the put-callback's reply that follows.
EXPLAINS_REPLY: Final = 0x6963

# The bits of an access rights message, which are also those of `records.core.access`.
CAN_READ: Final = 1
CAN_WRITE: Final = 2


class ProtocolError(Exception):
    """The peer sent something that ends the circuit."""


def message(
    command: int, payload: bytes = b"", data_type: int = 0, count: int = 0, first: int = 0, second: int = 0
) -> bytes:
    padding = -len(payload) % 8
    size = len(payload) + padding
    if size < 0xFFFF and count < 0xFFFF:
        return HEADER.pack(command, size, data_type, count, first, second) + payload + bytes(padding)
    header = HEADER.pack(command, 0xFFFF, data_type, 0, first, second) + EXTENSION.pack(size, count)
    return b"".join((header, payload, bytes(padding)))


def search_reply(tcp_port: int, search_id: int) -> bytes:
    return _FOUND.pack(SEARCH, 8, tcp_port, 0, 0xFFFF_FFFF, search_id, MINOR_VERSION)


def search_request(name: bytes, search_id: int) -> bytes:
    """A search that only a server with the name answers."""
    return message(SEARCH, name + b"\0", _DONT_REPLY, MINOR_VERSION, search_id, search_id)


VERSION_MESSAGE: Final = message(VERSION, count=MINOR_VERSION)


def messages_in(datagram: bytes) -> Iterator[tuple[Header, bytes]]:
    """The header of each whole message, and all its bytes."""
    at = 0
    while at + 16 <= len(datagram):
        header = HEADER.unpack_from(datagram, at)
        start, at = at, at + 16 + header[1]
        if at <= len(datagram):
            yield header, datagram[start:at]


def replying_host(sender: str, named: int) -> str:
    """The server that a search reply names, which by default is its sender."""
    return sender if named in (0, 0xFFFF_FFFF) else socket.inet_ntoa(named.to_bytes(4))
