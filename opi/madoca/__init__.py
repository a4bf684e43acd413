"""MADOCA's S/V/O/C messages, carried out over Channel Access."""

from opi.madoca.access import AccessList
from opi.madoca.message import MessageError, Reply
from opi.madoca.server import MessageServer
from opi.madoca.table import Equipment

__all__ = ["AccessList", "Equipment", "MessageError", "MessageServer", "Reply"]
