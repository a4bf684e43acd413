"""The records of one station, kept equal to its communication register."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from drivers.link import LinkError
from drivers.udc.client import TreeClient
from drivers.udc.communicator import Communicator
from drivers.udc.protocol import CRG_SIZE, Rejected, write_order
from drivers.udc.registers import Register
from iocs.declare import add_switch, refusing, update
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.udc.config import StationConfig
from iocs.udc.image import Image
from iocs.udc.registers import add_record
from records import Group, Mbbi, Severity, Status, Waveform


class StationRecords:
    """It is the communicator's listener. Settings follow the station, so starting the IOC changes nothing."""

    def __init__(
        self, pvs: Group, name: str, config: StationConfig, communicator: Communicator, client: TreeClient,
        operator_log: OperatorLog,
    ) -> None:  # fmt: skip
        self.name = name
        self.image = Image(config.layout)
        self.station = communicator.add(config.number, self)
        self.device_status = DeviceStatus(pvs, name, operator_log)
        self.longest_gap = 0.0  # between two images
        self.veto: Callable[[str, float], None] | None = None  # may raise Refused
        self._client = client
        self._operator_log = operator_log
        self._wrong_type: int | None = None
        self._enabled = True
        invalidate_on_loss = self.device_status.invalidate_on_loss
        self._records = {
            each: invalidate_on_loss(add_record(pvs, each, config, partial(self._write, each)))
            for each in config.layout.registers
        }
        self._dump = invalidate_on_loss(
            pvs.add(Waveform, "CRG", "The communication register", FTVL="UCHAR", NELM=CRG_SIZE)
        )
        self._dumped = b""
        self._link = pvs.add(
            Mbbi, "LINK", "State of the SDLC link", states=("Connecting", "Connected", "Busy", "Closing", "Closed"),
            ZRSV="MAJOR", TWSV="MINOR", THSV="MINOR", FRSV="MINOR", archive=True,
        )  # fmt: skip
        add_switch(pvs, "ENABLE", "Poll this station", self._enable, ZSV="MINOR")

    # From the communicator.

    def reported(self, crg: bytes, time: float) -> None:
        image = self.image
        self._wrong_type = None if crg[0] == image.layout.code else crg[0]
        if self._wrong_type is not None:
            return
        online = self.device_status.online
        if online and time - image.time > self.longest_gap:
            self.longest_gap = time - image.time
        boots = image.values.get("BOOTS")
        for register in image.update(crg, time):
            if register.name in image.overrange:
                self._records[register].set(image.values[register.name], Severity.MAJOR, Status.HWLIMIT)
            else:
                self._records[register].set(image.values[register.name])
        if boots not in (None, image.values["BOOTS"]):
            self._operator_log.note(f"{self.name} was reset")
        if not online:
            self._show_dump()
            self.device_status.good()

    def missed(self) -> None:
        if self.device_status.online:
            self.device_status.error()

    # From the cycle.

    def review(self, oldest: float, starting: bool) -> None:
        """Give the station up if its image is from before `oldest`."""
        update(self._link, self.station.link.state)
        device_status = self.device_status
        if self.image.time < oldest and (device_status.online or not (device_status.is_lost or starting)):
            self._lose()

    def _lose(self) -> None:
        if not self._enabled:
            reason = "disabled"
        elif self._wrong_type is not None:
            reason = f"type code {self._wrong_type}, not {self.image.layout.code}"
        else:
            reason = "no reply"
        self.image.forget()
        self.device_status.lost(reason, Status.COMM if self._enabled else Status.DISABLE)

    def publish_dump(self) -> None:
        if self.device_status.online and self.image.data != self._dumped:
            self._show_dump()

    def _show_dump(self) -> None:
        self._dumped = self.image.data
        self._dump.set(np.frombuffer(self._dumped, np.uint8))

    # From clients.

    def _enable(self, enabled: bool) -> None:
        self._enabled = enabled
        if enabled:
            self.station.link.open()
        else:
            self.station.link.close()

    async def _write(self, register: Register, value: Any) -> None:
        def note(text: str) -> None:
            self._operator_log.note(f"{self.name}:{register.name} {text}")

        try:
            with refusing(Rejected, ValueError, note=note):
                self.require_online()
                if self.veto is not None:
                    self.veto(register.name, value)
                data = register.encode(bool(value) if len(register.states) == 2 else value)
                await self._client.order(self.station, write_order(register.offset, data))
        finally:
            self.image.forget(register)  # whatever came of it, the record shows next what the station holds

    def require_online(self) -> None:
        if not self.device_status.online or self._wrong_type is not None:
            raise LinkError(f"{self.name} is not online")
