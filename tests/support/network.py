"""Free ports, and an environment that keeps EPICS software on loopback."""

import random
import socket

_random = random.SystemRandom()


def free_port():
    """A port that is free for TCP and UDP. It is below the ephemeral range, so no client is given it."""
    while True:
        port = _random.randrange(10_000, 20_000)
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def loopback_environment(ca_port):
    environment = {
        "EPICS_CA_SERVER_PORT": str(ca_port),
        "EPICS_CAS_SERVER_PORT": str(ca_port),
        "EPICS_CA_REPEATER_PORT": str(free_port()),
        "EPICS_PVA_SERVER_PORT": str(free_port()),
        "EPICS_PVA_BROADCAST_PORT": str(free_port()),
    }
    for protocol in ("CA", "PVA"):
        environment |= {
            f"EPICS_{protocol}_AUTO_ADDR_LIST": "NO",
            f"EPICS_{protocol}_ADDR_LIST": "127.0.0.1",
            f"EPICS_{protocol}S_INTF_ADDR_LIST": "127.0.0.1",
            f"EPICS_{protocol}S_AUTO_BEACON_ADDR_LIST": "NO",
            f"EPICS_{protocol}S_BEACON_ADDR_LIST": "127.0.0.1",
        }
    return environment
