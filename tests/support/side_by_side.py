"""Our IOC and base's, started from the same st.cmd, and a blocking client that can claim to be anyone."""

import contextlib
import os
import socket
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import caproto

from tests.support.network import free_port, loopback_environment

ROOT = Path(__file__).parents[2]
SOFT_IOC = (sys.executable, "-m", "iocsuite", "ioc")
_BASE = """
import sys
from epicscorelibs import ioc
ioc.iocshRegisterCommon()
ioc.dbLoadDatabase(b"base.dbd", ioc.DEFAULT_DBD_PATH.encode(), None)
ioc.registerRecordDeviceDriver(ioc.pdbbase)
ioc.Com.iocsh(sys.argv[1].encode())
print("\\nready", flush=True)
sys.stdin.read()
"""


def environment(port):
    return {**os.environ, **loopback_environment(port), "PYTHONPATH": str(ROOT)}


@contextlib.contextmanager
def started(command, folder, port=None, stdin=subprocess.DEVNULL):
    """A process that has printed "ready". It has the attributes `port` and `log`, a path."""
    port = port or free_port()
    log = Path(folder) / f"{port}.log"
    pipes = {"stdin": stdin, "stdout": subprocess.PIPE}
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, cwd=folder, env=environment(port), stderr=errors, **pipes) as process,
    ):
        try:
            assert any(line.startswith(b"ready") for line in process.stdout), log.read_text()
            process.port, process.log = port, log
            yield process
        finally:
            process.kill()


def ours(folder, *arguments, port=None):
    return started([*SOFT_IOC, *map(str, arguments)], folder, port)


def base(folder, script):
    return started([sys.executable, "-c", _BASE, str(script)], folder, stdin=subprocess.PIPE)


class Peer(contextlib.AbstractContextManager):
    """One TCP circuit, through caproto's protocol layer."""

    def __init__(self, port, user="tester", host="testhost"):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._circuit = caproto.VirtualCircuit(caproto.CLIENT, ("127.0.0.1", port), 0)
        self._channels = {}
        self._events = defaultdict(list)
        self._send(
            caproto.VersionRequest(0, 13), caproto.HostNameRequest(host), caproto.ClientNameRequest(user)
        )

    def __exit__(self, *_):
        self._socket.close()

    def _send(self, *commands):
        self._socket.sendall(b"".join(self._circuit.send(*commands)))

    def _exchange(self, command, *kinds):
        self._send(command)
        answer = None
        while answer is None:
            data = self._socket.recv(1 << 16)
            assert data, "the server hung up"
            for reply in self._circuit.recv(data)[0]:
                if isinstance(reply, caproto.EventAddResponse):
                    self._events[reply.subscriptionid].append(reply)
                elif not isinstance(reply, caproto.ReadNotifyResponse):
                    self._circuit.process_command(reply)
                if isinstance(reply, kinds):
                    answer = reply
        return answer

    def channel(self, name):
        """None if the server has no such channel."""
        if name not in self._channels:
            channel = caproto.ClientChannel(
                "plain", self._circuit
            )  # caproto would refuse some filters itself
            channel.name = name
            request = caproto.CreateChanRequest(name, channel.cid, 13)
            reply = self._exchange(request, caproto.CreateChanResponse, caproto.CreateChFailResponse)
            self._channels[name] = channel if isinstance(reply, caproto.CreateChanResponse) else None
        return self._channels[name]

    def rights(self, name):
        """The latest that the server has sent: 0 none, 1 read, 3 read and write."""
        channel = self.channel(name)
        self._exchange(caproto.EchoRequest(), caproto.EchoResponse)
        return int(channel.access_rights)

    def read(self, name, data_type=None, count=0):
        request = self.channel(name).read(data_type, count)
        return self._exchange(request, caproto.ReadNotifyResponse)

    def get(self, name, data_type=None, count=0):
        return _plain(self.read(name, data_type, count).data)

    def put(self, name, value):
        """Whether the put-callback succeeded."""
        data_type = caproto.ChannelType.STRING if isinstance(value, str) else caproto.ChannelType.DOUBLE
        values = value if isinstance(value, list) else [value]
        request = self.channel(name).write(values, data_type, len(values), notify=True)
        return bool(self._exchange(request, caproto.WriteNotifyResponse).status.success)

    def subscribe(self, name, mask=1):
        """A function that gives the values so far."""
        request = self.channel(name).subscribe(data_count=0, mask=mask)
        self._send(request)

        def values():
            self._exchange(caproto.EchoRequest(), caproto.EchoResponse)
            return [_plain(event.data) for event in self._events[request.subscriptionid]]

        return values


def _plain(data):
    values = [item.decode("latin-1") if isinstance(item, bytes) else item.item() for item in data]
    return values[0] if len(values) == 1 else values
