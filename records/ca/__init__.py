"""Channel Access: the server, and the one client that links, the archiver and the tools share.

async with Client() as client:
    reading = await client.get("TEL2:VAC1:PRES")
    await client.put("TEL2:RESET", 1)
"""

from records.ca.client.bursts import Burst, Feed
from records.ca.client.client import Client
from records.ca.client.errors import ChannelError, ChannelTimeout, Disconnected
from records.ca.client.pv import PV, Subscription
from records.ca.client.values import Metadata, Reading, ValueType
from records.ca.settings import ClientSettings, SettingsError
from records.core.alarm import DBE_ALARM, DBE_LOG, DBE_PROPERTY, DBE_VALUE

__all__ = [
    "DBE_ALARM",
    "DBE_LOG",
    "DBE_PROPERTY",
    "DBE_VALUE",
    "PV",
    "Burst",
    "ChannelError",
    "ChannelTimeout",
    "Client",
    "ClientSettings",
    "Disconnected",
    "Feed",
    "Metadata",
    "Reading",
    "SettingsError",
    "Subscription",
    "ValueType",
]
