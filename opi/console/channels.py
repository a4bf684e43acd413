"""One Channel Access subscription for each PV, however many tabs watch it. Only the latest value is kept."""

import json
from collections.abc import Callable

from opi.console import messages
from records.ca import PV, Client, Metadata, Reading

Watcher = Callable[["Channel"], None]


class Channel:
    """One PV's subscription and latest value, shared by all tabs that show it."""

    def __init__(self, client: Client, name: str) -> None:
        """Raises ChannelError for a name that no PV can have."""
        self.name = name
        self.watchers: set[Watcher] = set()
        self.reading: Reading | None = None
        self.metadata: Metadata | None = None
        self.metadata_version = 0  # counts changes of the description, which each watcher must be sent anew
        self._frames: dict[tuple[bool, bool], str] = {}
        self.pv = client.pv(name.removeprefix("ca://"), self._on_connection, lambda _: self._notify())
        self.pv.subscribe_metadata(self._on_metadata)
        self.pv.subscribe(self._on_reading)

    @property
    def is_live(self) -> bool:
        return self.pv.readable and self.reading is not None and self.metadata is not None

    def frame(self, described: bool, may_write: bool) -> str:
        """The update that says how the PV is now. It is made once for all who ask."""
        if (key := (described, may_write)) not in self._frames:
            head = {"type": "update", "pv": self.name}
            rights = {"readonly": not (may_write and self.is_live and self.pv.writable)}
            self._frames[key] = json.dumps(head | self._fields(described) | rights, separators=(",", ":"))
        return self._frames[key]

    def _fields(self, described: bool) -> messages.Message:
        kind, reading, metadata = self.pv.type, self.reading, self.metadata
        if not self.pv.readable or kind is None or reading is None or metadata is None:
            return messages.DISCONNECTED
        description = messages.description_fields(kind, self.pv.count != 1, metadata) if described else {}
        return description | messages.value_fields(kind, reading, metadata.states)

    def _on_connection(self, pv: PV) -> None:
        if not pv.connected:
            self.reading = self.metadata = None

    def _on_metadata(self, metadata: Metadata) -> None:
        self.metadata = metadata
        self.metadata_version += 1
        self._notify()

    def _on_reading(self, reading: Reading) -> None:
        self.reading = reading
        self._notify()

    def _notify(self) -> None:
        self._frames.clear()
        for watcher in self.watchers:
            watcher(self)


class Channels:
    """Opens a PV's channel for its first watcher, and closes it after the last."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._open: dict[str, Channel] = {}

    def watch(self, name: str, watcher: Watcher) -> Channel:
        """Raises ChannelError."""
        if name not in self._open:
            self._open[name] = Channel(self._client, name)
        channel = self._open[name]
        channel.watchers.add(watcher)
        return channel

    def release(self, channel: Channel, watcher: Watcher) -> None:
        channel.watchers.discard(watcher)
        if not channel.watchers:
            self._open.pop(channel.name).pv.close()
