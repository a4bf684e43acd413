"""The health of the IOCs and of the archiver."""

from collections.abc import Sequence
from typing import Final

from opi.display.layout import Block, column, grid, panel, row
from opi.display.plots import Axis, Trace, trend
from opi.display.screen import Screen
from opi.display.widgets import Format, command, heading, label, link, long_text, menu, readout, status

TOP: Final = "health.bob"
_TITLE: Final = "IOC health"
_DETAIL: Final = "health_ioc.bob"


def ioc_screens(iocs: Sequence[str]) -> list[Screen]:
    titles = ("IOC", "Heartbeat", "Up for", "Starts", "CPU", "Memory", "Records", "Clients", "Failed tasks")
    rows = [[heading(title) for title in titles]]
    for name in iocs:
        pv = f"IOC:{name}:"
        rows.append([
            link(name, _DETAIL, {"IOC": name}, width=110),
            readout(pv + "HEARTBEAT", 80),
            status(pv + "UPTIME", 140),
            readout(pv + "START_CNT", 60),
            readout(pv + "IOC_CPU_LOAD", 80),
            _bytes(pv + "MEM_USED"),
            *(readout(pv + count, 70) for count in ("RECORD_CNT", "CA_CLNT_CNT", "SUSP_TASK_CNT")),
        ])  # fmt: skip
    table = panel("Processes", grid(rows))
    host = f"IOC:{iocs[0]}:"
    load = trend(
        table.width - 20, 200, [Axis("CPU (%)", (0, 100))], [Trace("Host", host + "SYS_CPU_LOAD")], "1 hour"
    )
    summary = grid(
        [
            [label("Host CPU"), readout(host + "SYS_CPU_LOAD", 110)],
            [label("Free memory"), _bytes(host + "MEM_FREE")],
        ]
    )
    return [Screen(TOP, _TITLE, column(table, panel("Host", load)), summary=summary), _detail(iocs[0])]


def _bytes(pv: str) -> Block:
    return readout(pv, 110, format=Format.ENGINEERING, precision=1)


def _detail(default: str) -> Screen:
    pv = "IOC:$(IOC):"
    texts = {
        "Host": "HOSTNAME", "Kernel": "KERNEL_VERS", "Software": "EPICS_VERS", "Engineer": "ENGINEER",
        "Location": "LOCATION", "Started": "STARTTOD", "Time": "TOD", "Up for": "UPTIME",
    }  # fmt: skip
    counts = {
        "Process id": "PROCESS_ID", "Starts": "START_CNT", "Records": "RECORD_CNT", "Clients": "CA_CLNT_CNT",
        "Channels": "CA_CONN_CNT", "Open files": "FD_CNT", "Failed tasks": "SUSP_TASK_CNT",
    }  # fmt: skip
    identity = [[label(text), status(pv + name, 320)] for text, name in texts.items()]
    identity.append([label("Directory"), long_text(pv + "APP_DIR", 320)])
    state = [[label(text), readout(pv + name, 130)] for text, name in counts.items()]
    restart = command(
        "Restart", pv + "SYSRESET", confirm="Restart IOC $(IOC)? Its PVs will disconnect.", width=130
    )
    state += [[label("Mode"), menu(pv + "ACCESS", 130)], [label(""), restart]]
    right = panel("State", grid(state))
    top = row(panel("Identity", grid(identity), height=right.height), right)
    traces = [Trace("CPU", pv + "IOC_CPU_LOAD"), Trace("Memory", pv + "MEM_USED", axis=1)]
    history = trend(top.width - 20, 220, [Axis("CPU (%)", (0, 100)), Axis("Memory (byte)")], traces, "1 hour")
    return Screen(
        _DETAIL, "IOC $(IOC)", column(top, panel("Load", history)), {"IOC": default}, ((_TITLE, TOP),)
    )


def archiver_screen(prefix: str) -> Screen:
    def readouts(names: dict[str, str]) -> Block:
        return grid([label(text), readout(prefix + name, 110)] for text, name in names.items())

    pvs = {
        "In the archive": "PV_CNT",
        "Connected": "CONN_CNT",
        "Disconnected": "DISCONN_CNT",
        "Paused": "PAUSED_CNT",
    }
    samples = {"Stored": "RATE", "Dropped": "DROPPED", "Waiting": "BUFFER", "Newest commit": "COMMIT_AGE"}
    store = {
        "Writing": "WRITE_FAULT",
        "Size": "SIZE",
        "Disk free": "DISK_FREE",
        "Damaged chunks": "DAMAGED_CNT",
    }
    top = row(
        panel("PVs", readouts(pvs)), panel("Samples", readouts(samples)), panel("Store", readouts(store))
    )
    traces = [Trace("Stored", prefix + "RATE"), Trace("Size", prefix + "SIZE", axis=1)]
    history = panel(
        "History", trend(top.width - 20, 240, [Axis("Samples (1/s)"), Axis("Size (MB)")], traces, "1 hour")
    )
    summary = readouts({"PVs connected": "CONN_CNT", "Samples": "RATE", "Writing": "WRITE_FAULT"})
    return Screen("archiver.bob", "Archiver", column(top, history), summary=summary)
