"""Two hosts on this machine: network namespaces where the system allows them, else loopback addresses."""

import contextlib
import random
import subprocess
from pathlib import Path
from typing import NamedTuple


class Host(NamedTuple):
    address: str
    other_address: str  # on a second network, which no facility file names
    prefix: tuple[str, ...] = ()  # of a command that is to run there
    pid: int | None = None

    def packets_on_other_network(self):
        """How many it has sent there, if that can be told."""
        if self.pid is None:
            return None
        lines = Path(f"/proc/{self.pid}/net/dev").read_text().splitlines()
        return next(int(line.split()[10]) for line in lines if line.split()[0] == "other:")


@contextlib.contextmanager
def two_hosts():
    with contextlib.ExitStack() as stack:
        try:
            hosts = _namespaces(stack)
        except (OSError, subprocess.CalledProcessError):
            net = f"127.{random.SystemRandom().randrange(1, 255)}.{random.SystemRandom().randrange(255)}"
            hosts = [Host(f"{net}.{number}", "127.0.0.1") for number in (1, 2)]
        yield hosts


def _namespaces(stack):
    """They are joined to each other by two links, and to nothing else. Each lasts until its `cat` ends."""

    def hold(*command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        holder = stack.enter_context(subprocess.Popen([*command, "sh", "-c", "echo; exec cat"], **pipes))
        if not holder.stdout.readline():
            raise OSError("network namespaces are not allowed")
        return ("nsenter", "-t", str(holder.pid), "-U", "-n", "--preserve-credentials"), holder.pid

    def ip(host, *lines):
        subprocess.run([*host.prefix, "ip", "-batch", "-"], input="\n".join(lines).encode(), check=True)

    first = Host("192.0.2.1", "198.51.100.1", *hold("unshare", "-r", "-n"))
    second = Host("192.0.2.2", "198.51.100.2", *hold(*first.prefix, "unshare", "-n"))
    for link in ("named", "other"):
        ip(first, f"link add name {link} type veth peer name {link} netns {second.pid}")
    for host in (first, second):
        for link, address in (("named", host.address), ("other", host.other_address)):
            quiet = f"link set dev {link} addrgenmode none"  # or IPv6 would send packets of its own
            ip(host, quiet, f"address add {address}/24 brd + dev {link}", f"link set dev {link} up")
        ip(host, "link set dev lo up")
    return first, second
