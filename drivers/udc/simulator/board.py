"""What every UDC has: memory, ports, the kernel, and the SIU handler that answers the tree."""

import struct
from collections.abc import Callable
from typing import Any, Final

from drivers.plant.imperfections import AnalogInput, ControllerFaults
from drivers.sdlc.protocol import Frame
from drivers.sdlc.secondary import Secondary
from drivers.udc import protocol
from drivers.udc.protocol import CRG_SIZE, MAX_DATA, REPORT_HEADER, Code, Message, Rejected, Result
from drivers.udc.registers import Access, Register, RegisterMap
from drivers.udc.simulator.kernel import LEVELS, SIU_LEVEL, Kernel, Steps, Wait

TICK_MS: Final = 100
_LIFE_LEVEL: Final = 6
_PORTS: Final = struct.Struct(">IIHH")


class StuckCheck:
    """Counts the conversions in a row that a noisy ADC has given the very same word."""

    LIMIT: Final = 40

    def __init__(self, limit: int = LIMIT) -> None:
        self._limit = limit
        self._word = self._repeats = 0

    def is_stuck(self, word: int) -> bool:
        self._word, self._repeats = word, self._repeats + 1 if word == self._word else 0
        return self._repeats >= self._limit


class Crg:
    """The communication register, by name and in engineering units."""

    def __init__(self, layout: RegisterMap) -> None:
        self.data = bytearray(CRG_SIZE)
        self._registers = layout.by_name
        self._values: dict[str, Any] = {each.name: "" if each.is_text else 0 for each in layout.registers}

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if value != self._values[name]:
            register = self._registers[name]
            data = register.encode(value)
            self.data[register.offset : register.offset + len(data)] = data
            self._values[name] = value


class Ports:
    """32 inputs, 32 outputs, and 16 lines that are outputs where `direction` has a 1."""

    __slots__ = ("di", "direction", "do", "pio_in", "pio_out")

    def __init__(self) -> None:
        self.di = self.do = self.pio_in = self.pio_out = self.direction = 0

    @property
    def pio(self) -> int:
        return self.pio_out & self.direction | self.pio_in & ~self.direction


class Board:
    """A type of device subclasses this, creates its tasks, and overrides the hooks at the end."""

    def __init__(self, address: int, layout: RegisterMap, full_scale: float = 1) -> None:
        self.layout = layout
        self.full_scale = full_scale
        self.crg = Crg(layout)
        self.crg["TYPE"], self.crg["BOOTS"] = layout.code, 1
        self.ports = Ports()
        self.sram = bytearray(len(protocol.SRAM))
        self.link = Secondary(address, self._answer, self._report)
        self.kernel = Kernel()
        self.kernel.create(SIU_LEVEL, self._handle_frames, None)
        self.kernel.create(_LIFE_LEVEL, self._count_life, TICK_MS)
        self.faults = ControllerFaults()
        self.inputs: list[AnalogInput] = []
        self.plant_time = 0.0
        self.elapsed = 0.0  # plant seconds in the present tick
        self._scratch = bytearray(len(protocol.SCRATCH))
        self._ports_offset = layout.by_name["DI"].offset
        self._heard: Frame | None = None
        self._response: list[Frame] = []
        self._has_written = False

    def tick(self, plant_seconds: float) -> None:
        """The firmware lives TICK_MS, whatever the plant's speed: links keep real time."""
        self.plant_time += plant_seconds
        self.elapsed = plant_seconds
        self.wire()
        if not self.faults.hung:
            self.kernel.advance(TICK_MS)

    def _count_life(self) -> None:
        """It runs below the tasks that do the work, so it stops if one of them keeps the processor."""
        ticks = self.kernel.now // TICK_MS
        self.crg.data[protocol.LIFE] = ((ticks - 1) % 0xFFFF + 1 if ticks else 0).to_bytes(2)

    def reset(self) -> None:
        """A warm start: the link and all sequences end, while memory and the output latches hold."""
        self.link.reset()
        for level in range(LEVELS):
            self.kernel.cancel(level)
        self.crg["BOOTS"] = self.crg["BOOTS"] % 0xFFFF + 1
        self.restarted()

    def set_local(self, local: bool) -> None:
        self.crg["LOCAL"] = int(local)

    def panel(self, name: str, value: float) -> None:
        """An order from the local panel. Raises Rejected."""
        register = self.layout.by_name.get(name)
        if register is None or register.access not in (Access.SETTING, Access.COMMAND):
            raise Rejected(Result.READ_ONLY)
        if not self.crg["LOCAL"]:
            raise Rejected(Result.NOT_NOW)
        try:
            self._obey(self._parse(register.offset, register.encode(value)))
        except ValueError:
            raise Rejected(Result.OUT_OF_RANGE) from None

    # For tasks.

    def until(self, condition: Callable[[], object]) -> Steps:
        while not condition():
            yield Wait(TICK_MS)

    def pause(self, plant_seconds: float) -> Steps:
        end = self.plant_time + plant_seconds
        return self.until(lambda: self.plant_time >= end)

    # The SIU handler.

    def hear(self, frame: Frame) -> list[Frame]:
        """There is no response while the one task above the handler has the processor."""
        self._heard, self._response = frame, []
        self.kernel.start(SIU_LEVEL)
        self._heard = None
        if self._has_written and self.faults.loses_replies:
            self.link.reset()
            self._response = []
        self._has_written = False
        return self._response

    def _handle_frames(self) -> None:
        if self._heard is not None:
            self._response = self.link.hear(self._heard)

    def _register(self) -> bytearray:
        ports = self.ports
        _PORTS.pack_into(self.crg.data, self._ports_offset, ports.di, ports.do, ports.pio, ports.direction)
        return self.crg.data

    def _report(self) -> bytes:
        return REPORT_HEADER + self._register()

    def _answer(self, info: bytes) -> bytes:
        order = protocol.decode(info) or Message(0xFF, 0, 0)
        try:
            return Message(order.code, order.address, Result.DONE, self._execute(order)).encode()
        except Rejected as refusal:
            return Message(order.code, order.address, refusal.result).encode()

    def _execute(self, order: Message) -> bytes:
        size = {Code.READ.value: 0, Code.WRITE.value: order.detail}.get(order.code)
        if size != len(order.data) or not 0 < order.detail <= MAX_DATA:
            raise Rejected(Result.MALFORMED)
        memory, start = self._memory(order.address, order.detail)
        if order.code == Code.READ:
            return bytes(memory[start : start + order.detail])
        if not isinstance(memory, bytearray):
            raise Rejected(Result.READ_ONLY)
        values = self._parse(start, order.data) if memory is self.crg.data else []
        if self.crg["LOCAL"] and not (values and all(each.access is Access.GUARD for each, _ in values)):
            raise Rejected(Result.LOCAL)
        self._has_written = True
        if not self.faults.acts:
            return b""
        if values:
            self._obey(values)
        else:
            memory[start : start + order.detail] = order.data
        return b""

    def _memory(self, address: int, count: int) -> tuple[bytes | bytearray, int]:
        """The region that holds all these bytes, and where in it they start."""
        regions: tuple[tuple[range, Callable[[], bytes | bytearray]], ...] = (
            (range(CRG_SIZE), self._register),
            (protocol.SCRATCH, lambda: self._scratch),
            (protocol.TASK_TABLE, lambda: bytes(state or 0 for state in self.kernel.states())),
            (protocol.SRAM, lambda: self.sram),
            (protocol.ROM, lambda: f"UDC44 {self.layout.title}\0".encode().ljust(len(protocol.ROM), b"\xff")),
        )
        for span, content in regions:
            if address in span and address + count <= span.stop:
                return content(), address - span.start
        raise Rejected(Result.NO_MEMORY)

    def _parse(self, offset: int, data: bytes) -> list[tuple[Register, Any]]:
        values = []
        while data:
            register = self.layout.by_offset.get(offset)
            if register is None or register.access is Access.STATUS:
                raise Rejected(Result.READ_ONLY)
            size = register.format.size
            if len(data) < size:
                raise Rejected(Result.MALFORMED)
            values.append((register, register.from_raw(register.format.unpack_from(data)[0])))
            offset, data = offset + size, data[size:]
        return values

    def _obey(self, values: list[tuple[Register, Any]]) -> None:
        """All of them, or none."""
        for register, value in values:
            bounds, slack = register.bounds(self.full_scale), register.scale / 2
            if bounds is not None and not bounds[0] - slack <= value <= bounds[1] + slack:
                raise Rejected(Result.OUT_OF_RANGE)
            if (value or register.access is not Access.COMMAND) and (
                result := self.check_write(register.name, value)
            ):
                raise Rejected(result)
        for register, value in values:
            if register.access is not Access.COMMAND:
                self.crg[register.name] = value
            if value or register.access is not Access.COMMAND:
                self.ordered(register.name)

    # Hooks.

    def wire(self) -> None:
        """Let the device follow the outputs for `elapsed` seconds, and set the inputs. This is not firmware."""

    def check_write(self, name: str, value: Any) -> Result | None:
        return None

    def ordered(self, name: str) -> None:
        """A setting has been stored, or a command given."""

    def restarted(self) -> None:
        pass
