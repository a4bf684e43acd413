"""The feedback service: its switch, its log and its loops."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from functools import partial
from pathlib import Path
from typing import Final

from drivers.timing import at_most
from iocs.declare import add_switch
from iocs.feedback.channels import GunRate
from iocs.feedback.config import FeedbackConfig
from iocs.feedback.controls import reading_names
from iocs.feedback.loop import FeedbackLoop, Shared
from iocs.feedback.memory import Memory
from iocs.meaning import safe_order
from iocs.operator_log import OperatorLog
from iocs.subsystem_ioc import SubsystemIoc
from records import Ioc
from records.ca import Client

_RESTORE_SECONDS: Final = 2.0  # that a stopping process waits for a probe to be taken back


def build_ioc(
    config: FeedbackConfig, folder: Path | None = None, hardware: Mapping[str, object] | None = None
) -> Ioc:
    """`hardware` says what stands behind the names of BPMs and setpoints. Saved state is tied to it."""

    def switch(on: bool) -> None:
        for loop in shared.loops.values():
            loop.switched(on)

    ioc = SubsystemIoc("FEEDBACK", folder)
    pvs, memory = ioc.group("LI:FB:"), Memory(ioc, config.loops, hardware or {})
    on = safe_order(add_switch(pvs, "ON", "Feedback on the beam", switch, ("Off", "On"), VAL=0), 0)
    ioc.wire(on.NAME, memory.wiring)  # so that it starts switched off on other hardware
    shared = Shared(config, on, OperatorLog(pvs), memory)
    for name, table in config.loops.items():
        loop = shared.loops[name] = FeedbackLoop(pvs.group(f"{name}:"), name, shared)
        for reading, bpm in zip(reading_names(table), memory.sensors[name], strict=True):
            ioc.wire(f"{pvs.prefix}{name}:{reading}_SP", bpm)
        ioc.background(loop.status.watched(loop.run))
    ioc.service(partial(_connected, shared))
    return ioc


@contextlib.asynccontextmanager
async def _connected(shared: Shared) -> AsyncIterator[None]:
    async with Client() as client:
        gun = GunRate(client, shared.config.gun)
        for loop in shared.loops.values():
            loop.connect(client, gun)
        yield
        async with at_most(_RESTORE_SECONDS):
            await asyncio.gather(*(loop.take_probe_back() for loop in shared.loops.values()))
