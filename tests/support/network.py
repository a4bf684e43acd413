"""Free ports, and an environment that keeps EPICS software on loopback."""

from iocsuite.facility.addresses import free_port
from iocsuite.testing import Ports

__all__ = ["free_port", "loopback_environment"]


def loopback_environment(ca_port):
    return Ports.free()._replace(ca=ca_port).environment()
