"""The WebSocket, in the protocol of PVWS.

Each socket has a set of the PVs that changed since it was last served, and no queue: a client that does not
read costs a fixed amount of memory, delays nobody, and gets present values when it reads again.
"""

import asyncio
import contextlib
import json
import logging
from typing import Final

from aiohttp import WSCloseCode, WSMsgType, web

from opi.console import guard
from opi.console.channels import Channel, Channels
from opi.console.messages import Message
from opi.console.writes import Outcome, Writer
from records.ca import ChannelError, Client

PATH: Final = "/pvws/pv"
MAX_SOCKETS: Final = 200
MAX_PVS: Final = 10_000  # on one socket
MAX_MESSAGE: Final = 1 << 20
MAX_WRITES: Final = 1000  # unfinished, on one socket
_PERIOD: Final = 0.2  # between rounds of updates
_GATHER: Final = 0.01  # so that the effects of one cause go in one round
_HEARTBEAT: Final = 60.0

log = logging.getLogger("opi.console")


def add_routes(app: web.Application, client: Client) -> None:
    channels, writer = Channels(client), Writer(client)
    sockets: set[web.WebSocketResponse] = set()

    async def connect(request: web.Request) -> web.StreamResponse:
        if len(sockets) >= MAX_SOCKETS:
            raise web.HTTPServiceUnavailable(text=f"the console serves at most {MAX_SOCKETS} sockets")
        socket = web.WebSocketResponse(heartbeat=_HEARTBEAT, max_msg_size=MAX_MESSAGE, compress=False)
        sockets.add(socket)
        try:
            await socket.prepare(request)
            await _Session(socket, channels, writer, request).run()
        finally:
            sockets.remove(socket)
        return socket

    async def close_all(_: web.Application) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.5):
                await asyncio.gather(*(each.close(code=WSCloseCode.GOING_AWAY) for each in sockets))

    app.router.add_get(PATH, connect)
    app.on_shutdown.append(close_all)


class _Session:
    def __init__(
        self, socket: web.WebSocketResponse, channels: Channels, writer: Writer, request: web.Request
    ) -> None:
        self._socket, self._channels, self._writer = socket, channels, writer
        self._peer = request.remote
        self._read_only = guard.why_read_only(request)
        self._watched: dict[str, Channel] = {}
        self._sent_versions: dict[Channel, int] = {}  # of the description sent, for those last sent as live
        self._changed: dict[Channel, None] = {}  # in the order of change
        self._wake = asyncio.Event()
        self._send_now = asyncio.Event()  # a first value does not wait for the next round
        self._writes: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        sender = asyncio.create_task(self._send_updates())
        try:
            with contextlib.suppress(ConnectionError):
                async for frame in self._socket:
                    if frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                        await self._receive(frame.data)
        finally:
            tasks = (sender, *self._writes)
            for task in tasks:
                task.cancel()
            self._clear(list(self._watched))
            await asyncio.gather(*tasks, return_exceptions=True)

    def _note(self, channel: Channel) -> None:
        if channel.is_live or channel in self._sent_versions:
            self._changed[channel] = None
            self._wake.set()
            if channel not in self._sent_versions:
                self._send_now.set()

    async def _send_updates(self) -> None:
        while await self._wake.wait():
            await asyncio.sleep(_GATHER)
            self._wake.clear()
            self._send_now.clear()
            for channel in list(self._changed):
                if channel not in self._changed:
                    continue  # cleared while we waited for the client
                del self._changed[channel]
                known = self._sent_versions.pop(channel, None)
                if channel.is_live:
                    self._sent_versions[channel] = channel.metadata_version
                await self._socket.send_str(
                    channel.frame(known != channel.metadata_version, not self._read_only)
                )
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PERIOD - _GATHER):
                    await self._send_now.wait()

    async def _receive(self, data: str | bytes) -> None:
        try:
            message = json.loads(data)
            if not isinstance(message, dict):
                raise ValueError("expected a JSON object with a type")
            await self._dispatch(message)
        except RecursionError:
            await self._socket.send_json({"type": "error", "message": "the message is nested too deeply"})
        except (ValueError, ChannelError) as error:
            await self._socket.send_json({"type": "error", "message": str(error)})

    async def _dispatch(self, message: Message) -> None:
        match message.get("type"):
            case "subscribe":
                self._subscribe(_names(message))
            case "clear":
                self._clear(_names(message))
            case "list":
                await self._socket.send_json({"type": "list", "pvs": list(self._watched)})
            case "echo":
                await self._socket.send_json(message)
            case "ping":
                await self._socket.ping()
            case "write":
                await self._write(message.get("pv"), message.get("value"))
            case other:
                raise ValueError(f"expected subscribe, clear, write, list, echo or ping; found {other!r:.40}")

    def _subscribe(self, names: list[str]) -> None:
        new = [name for name in dict.fromkeys(names) if name not in self._watched]
        if len(self._watched) + len(new) > MAX_PVS:
            raise ValueError(f"a socket may subscribe to at most {MAX_PVS} PVs")
        failure: ChannelError | None = None
        for name in new:
            try:
                channel = self._watched[name] = self._channels.watch(name, self._note)
            except ChannelError as error:
                failure = error
            else:
                self._note(channel)
        if failure is not None:
            raise failure

    def _clear(self, names: list[str]) -> None:
        for name in names:
            if (channel := self._watched.pop(name, None)) is not None:
                self._channels.release(channel, self._note)
                self._changed.pop(channel, None)
                self._sent_versions.pop(channel, None)

    async def _write(self, name: object, value: object) -> None:
        """Puts go out in the order of their messages, and their outcomes are awaited side by side."""
        channel = self._watched.get(name) if isinstance(name, str) else None
        if channel is None:
            raise ValueError(f"{name!r:.80}: subscribe to a PV before writing to it")
        try:
            if self._read_only:
                raise ChannelError(f"{name}: {self._read_only}")
            if len(self._writes) >= MAX_WRITES:
                raise ChannelError(f"{name}: {MAX_WRITES} earlier writes have not finished")
            outcome = await self._writer.send(channel, value)
        except ChannelError as error:
            await self._refuse(channel, error)
            return
        log.info("%s wrote %.80r to %s", self._peer, value, name)
        task = asyncio.create_task(self._report(channel, outcome))
        self._writes.add(task)
        task.add_done_callback(self._writes.discard)
        await asyncio.sleep(0)  # so that the task has begun, and cleans up if it is cancelled

    async def _report(self, channel: Channel, outcome: Outcome) -> None:
        def hold_open(_: Channel) -> None:
            """Holds the channel open if the page is left, since closing it would withdraw the put."""

        self._channels.watch(channel.name, hold_open)
        try:
            await outcome
        except ChannelError as error:
            await self._refuse(channel, error)
        finally:
            self._channels.release(channel, hold_open)

    async def _refuse(self, channel: Channel, error: ChannelError) -> None:
        with contextlib.suppress(ConnectionError):
            await self._socket.send_json({"type": "error", "message": str(error), "pv": channel.name})


def _names(message: Message) -> list[str]:
    names = message.get("pvs")
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ValueError("expected pvs, a list of names")
    return names
