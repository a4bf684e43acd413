"""The records of one station, kept equal to its communication register."""

from collections.abc import Callable
from functools import partial
from typing import Any, Final

import numpy as np

from drivers.link import LinkError
from drivers.udc.client import TreeClient
from drivers.udc.communicator import Communicator
from drivers.udc.protocol import CRG_SIZE
from drivers.udc.registers import Access, Register
from iocs.declare import add_switch, refusing, update
from iocs.device_status import DeviceStatus
from iocs.operator_log import OperatorLog
from iocs.orders import Order
from iocs.udc.config import StationConfig
from iocs.udc.image import Image
from iocs.udc.interlocks import hangs
from iocs.udc.orders import StationOrders
from iocs.udc.registers import add_record, declare_settings
from records import Group, Mbbi, Severity, Status, Waveform

_AFTER_THE_PUT: Final = 0.001  # seconds: the record takes the put's outcome first


class StationRecords:
    """It is the communicator's listener. Settings follow the station, so starting the IOC changes nothing."""

    def __init__(
        self, pvs: Group, name: str, config: StationConfig, communicator: Communicator, client: TreeClient,
        operator_log: OperatorLog, deadline: float,
    ) -> None:  # fmt: skip
        self.name = name
        self.image = Image(config.layout)
        self.station = communicator.add(config.number, self)
        self.device_status = DeviceStatus(pvs, name, operator_log, deadline=deadline)
        self.device_status.on_loss(self._drop_orders)
        self.orders = StationOrders(name, self.station, self.image, operator_log.note)
        self.on_order: Callable[[Order[bytes]], object] = lambda order: None
        self.on_image: Callable[[], object] = lambda: None
        self._db = pvs.db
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
        declare_settings(self._records)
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
        if online and time - image.polled > self.longest_gap:
            self.longest_gap = time - image.polled
        boots = image.values.get("BOOTS")
        changed = image.update(crg, time)
        if boots not in (None, image.values["BOOTS"]):
            self._operator_log.note(f"{self.name} was reset")
        if not (online or image.is_alive):
            return
        for register in changed if online else image.layout.registers:
            if register.name in image.overrange:
                self._records[register].set(image.values[register.name], Severity.MAJOR, Status.HWLIMIT)
            elif register.name in image.doubtful:
                self._records[register].set(image.values[register.name], Severity.INVALID, Status.HWLIMIT)
            else:
                self._records[register].set(image.values[register.name])
        if not online:
            self._show_dump()
        if image.is_alive:
            self.device_status.good()
        if self.orders.queue:
            self.orders.review()
        self.on_image()

    def missed(self) -> None:
        if self.device_status.online:
            self.device_status.error()

    # From the cycle.

    def review(self, oldest: float, starting: bool) -> None:
        """Give the station up if its image is from before `oldest`."""
        update(self._link, self.station.link.state)
        device_status = self.device_status
        if self.image.time < oldest and (device_status.online or not (device_status.is_lost or starting)):
            self._lose(oldest)

    def _lose(self, oldest: float) -> None:
        if not self._enabled:
            reason = "disabled"
        elif self._wrong_type is not None:
            reason = f"type code {self._wrong_type}, not {self.image.layout.code}"
        else:
            reason = "its life counter stands still" if hangs(self.image, oldest) else "no reply"
        self.device_status.lost(reason, Status.COMM if self._enabled else Status.DISABLE)

    def _drop_orders(self, reason: str, status: Status) -> None:
        self.image.forget()
        self.orders.queue.lose_all(reason)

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

    def _write(self, register: Register, value: Any) -> Order[bytes] | None:
        def note(text: str) -> None:
            self._operator_log.note(f"{self.name}:{register.name} {text}")

        def show_register(failure: str | None = None) -> None:
            """Whatever came of it, the record shows next what the station holds."""
            if self.orders.queue.get(register.name) is None:
                self._db.defer(partial(self.image.forget, register), _AFTER_THE_PUT)

        if register.access is Access.COMMAND and not value:
            return None
        try:
            with refusing(ValueError, note=note):
                self.require_online()
                self._check_order(register.name, value)
                if self.veto is not None:
                    self.veto(register.name, value)
                order = self.orders.submit(register, value)
        except Exception:
            show_register()
            raise
        order.when_ended(show_register)
        self.on_order(order)
        self._client.poll_now()
        return order

    def _check_order(self, name: str, value: float) -> None:
        """Raises ValueError."""
        if name == "VALVE" and value and self.image.doubtful:
            raise ValueError(f"{self.image.doubtful[0]} is doubtful")
        position = self.image.layout.by_name.get("POS_SP")
        if name == "SCAN" and position is not None and self._records[position].DISP:
            raise ValueError("POS_SP is locked out by its DISP field")

    def require_online(self) -> None:
        if not self.device_status.online or self._wrong_type is not None:
            raise LinkError(f"{self.name} is not online")
