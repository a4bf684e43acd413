"""What it costs to answer a get with caproto's VirtualCircuit and with our circuit, without any socket.

    python -m benchmarks.ca_circuit [--gets 50000]

caproto is charged only for its protocol layer: parsing, the state machine and packing a ready-made reply.
Ours is charged for everything, reading the record included.
"""

import argparse
import asyncio
import socket
import sys
import time
from collections.abc import Callable
from typing import Any

import caproto

from benchmarks import harness
from records import Ai, Ioc, ServerSettings
from records.ca.server.circuit import Circuit
from records.ca.server.server import Server

_OPENING = b"".join(map(bytes, (caproto.VersionRequest(0, 13), caproto.CreateChanRequest("x", 1, 13))))
_GET = bytes(caproto.ReadNotifyRequest(caproto.ChannelType.TIME_DOUBLE, 1, 1, 7))
_REPLY_SIZE = 40


class _Sink(asyncio.Transport):
    last = b""

    def write(self, data: Any) -> None:
        self.last = data

    def is_closing(self) -> bool:
        return False

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        pass


def our_answer(sock: socket.socket) -> Callable[[bytes], bytes]:
    ioc, sink = Ioc(), _Sink({"socket": sock})
    ioc.group().add(Ai, "x")
    circuit = Circuit(Server(ioc.channel, ServerSettings()))
    circuit.connection_made(sink)

    def answer(request: bytes) -> bytes:
        circuit.get_buffer(-1)[: len(request)] = request
        circuit.buffer_updated(len(request))
        return sink.last

    answer(_OPENING)
    return answer


def caproto_answer() -> Callable[[bytes], bytes]:
    circuit = caproto.VirtualCircuit(caproto.SERVER, ("127.0.0.1", 1), None)
    version, create = circuit.recv(_OPENING)[0]
    circuit.process_command(version)
    circuit.send(caproto.VersionResponse(13))
    circuit.process_command(create)
    circuit.send(caproto.CreateChanResponse(caproto.ChannelType.DOUBLE, 1, 1, 1))
    metadata = caproto.DBR_TYPES[caproto.ChannelType.TIME_DOUBLE]()

    def answer(request: bytes) -> bytes:
        (get,), _ = circuit.recv(request)
        circuit.process_command(get)
        reply = caproto.ReadNotifyResponse([0.0], get.data_type, 1, 1, get.ioid, metadata=metadata)
        return b"".join(circuit.send(reply))

    return answer


def cost(answer: Callable[[bytes], bytes], gets: int) -> float:
    assert len(answer(_GET)) == _REPLY_SIZE
    began = time.process_time()
    for _ in range(gets):
        answer(_GET)
    return (time.process_time() - began) / gets * 1e6


async def compare(gets: int) -> int:
    with socket.socket() as sock:
        ours, theirs = cost(our_answer(sock), gets), cost(caproto_answer(), gets)
    rows = [{"circuit": "iocsuite", "CPU µs/get": ours}, {"circuit": "VirtualCircuit", "CPU µs/get": theirs}]
    harness.print_table("A DBR_TIME_DOUBLE get", rows)
    return harness.report_targets([("CPU per get over VirtualCircuit's", ours / theirs, 1)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gets", type=int, default=50_000)
    sys.exit(asyncio.run(compare(parser.parse_args().gets)))
