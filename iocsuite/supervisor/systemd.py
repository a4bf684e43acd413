"""The text of a systemd unit that runs a facility's supervisor."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Final

from iocsuite.facility.subsystem import Stage
from iocsuite.supervisor.child import STOP_SECONDS
from iocsuite.supervisor.supervisor import START_SECONDS
from iocsuite.userio.errors import UserError

STATE: Final = Path("/var/lib")  # systemd makes folders under it, and gives them to the service's user
_MARGIN: Final = 15

_UNIT: Final = """\
# Written by iocsuite deploy. To change a setting and keep the change, use: systemctl edit {name}
[Unit]
Description={description}
Wants=network-online.target
After=network-online.target time-sync.target
StartLimitIntervalSec=0

[Service]
# It counts as started once every PV can be read.
Type=notify
ExecStart={command}
User={user}
{state}SyslogIdentifier={name}
Restart=on-failure
RestartSec=5
TimeoutStartSec={start:g}
# Only the supervisor gets SIGTERM: it stops the clients, then the IOCs, then the simulator.
KillMode=mixed
TimeoutStopSec={stop:g}
# The supervisor restarts a process that the kernel kills for want of memory.
OOMPolicy=continue
LimitNOFILE=65536
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


def unit_text(name: str, description: str, command: Sequence[str], user: str, data: Path) -> str:
    """Raises UserError for text that a unit cannot hold."""
    for word in (*command, str(data)):
        if not word.isprintable():
            raise UserError(f"a unit cannot hold the path {word!r}")
    if re.search(r"[\"'\\$]", command[0]):
        raise UserError(f"systemd cannot run a program with quotes, \\ or $ in its path: {command[0]}")
    owned = data.is_relative_to(STATE) and re.fullmatch(r"\w[\w./-]*", str(data.relative_to(STATE)))
    return _UNIT.format(
        name=name,
        description="".join(
            each if each.isprintable() and each != "\\" else " " for each in description
        ).replace("%", "%%"),
        command=" ".join(map(_quoted, command)),
        user=user,
        state=f"StateDirectory={owned[0]}\n" if owned else "",
        start=len(Stage) * START_SECONDS + _MARGIN,
        stop=len(Stage) * STOP_SECONDS + _MARGIN,
    )


def _quoted(word: str) -> str:
    """systemd expands % and $ even inside quotes."""
    if re.fullmatch(r"[\w./,:=+-]+", word, re.ASCII):
        return word
    return '"' + re.sub(r'["\\]', r"\\\g<0>", word).replace("%", "%%").replace("$", "$$") + '"'
