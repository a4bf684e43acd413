"""A board's own channels, in volts and bits."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, Final

from drivers.optvme.boards import Register, joined, to_volts
from iocs.declare import add_button, add_switch
from iocs.meaning import Inhibit, setting
from iocs.optvme.link import BoardLink, Image, Job
from iocs.optvme.outputs import RioSetpoint, Scale, Setpoint
from iocs.optvme.shadow import Shadow
from iocs.orders import Order
from records import Ai, Ao, Bo, Group, Longin, Longout, Refused, Severity, Status
from records.types.io import Io, Output

AT_RAIL: Final = (Severity.INVALID, Status.HWLIMIT, "the ADC is at the end of its range")


def mirror(board: BoardLink, record: Io, register: int, size: int, show: Callable[[int], object]) -> None:
    """Call `show` with a value of `size` words at each change, and after each outage."""
    last: int | None = None

    def watch(image: Image | None) -> None:
        nonlocal last
        if image is None:
            last = None
            return
        value = image[register] if size == 1 else joined(image[register : register + size])
        if value != last:
            show(value)
        last = value

    board.device_status.invalidate_on_loss(record)
    board.watchers.append(watch)


def follow(board: BoardLink, record: Io, register: int, value: Callable[[int], Any] = int) -> None:
    """Have `record` show a register."""
    mirror(board, record, register, 1, lambda word: record.set(value(word)))


def is_at_rail(board: BoardLink, code: int) -> bool:
    return code in (0, (1 << board.config.kind.adc_bits) - 1)


def follow_adc(board: BoardLink, record: Io, channel: int, value: Callable[[float], float] = float) -> None:
    """Have `record` show the `value` of an input's volts. At either end of the ADC's range it is INVALID."""
    volts = adc_volts(board)

    def show(code: int) -> None:
        record.set(value(volts(code)), *(AT_RAIL if is_at_rail(board, code) else ()))

    mirror(board, record, Register.AI + channel, 1, show)


def adc_volts(board: BoardLink) -> Callable[[int], float]:
    return partial(to_volts, full_scale=board.config.range, bits=board.config.kind.adc_bits)


def dac_volts(board: BoardLink) -> Callable[[int], float]:
    return partial(to_volts, full_scale=board.config.range)


def volt_fields(board: BoardLink) -> dict[str, Any]:
    return {"EGU": "V", "PREC": 4, "LOPR": -board.config.range, "HOPR": board.config.range}


def add_channels(
    pvs: Group, board: BoardLink, wired: Container[tuple[str, str, int]], shadow: Shadow
) -> None:
    """Every channel can be read. An output gets a setpoint unless a magnet or a selector is on it."""
    kind, volts = board.config.kind, volt_fields(board)
    for n in range(kind.ai):
        follow_adc(board, pvs.add(Ai, f"AI{n + 1}", "Analog input", **volts), n)
    for n in range(kind.di):
        follow(board, pvs.add(Longin, f"DI{n + 1}", "Digital input port"), Register.DI + n)
    if not kind.rio:
        _add_readbacks(pvs, board)
    free_ao = [n for n in range(kind.ao) if (board.name, "ao", n + 1) not in wired]
    free_do = [n for n in range(kind.do) if (board.name, "do", n + 1) not in wired]
    if board.config.is_writable and (free_ao or free_do):
        _add_setpoints(pvs, board, free_ao, free_do, shadow)


def _add_readbacks(pvs: Group, board: BoardLink) -> None:
    kind = board.config.kind
    if kind.di:
        follow(
            board, pvs.add(Longin, "DI_STROBES", "Strobe or inhibit bit of each port"), Register.DI_STROBES
        )
    for n in range(kind.ao):
        record = pvs.add(Ai, f"AO{n + 1}_RB", "What the DAC puts out", **volt_fields(board))
        follow(board, record, Register.AO_ACTUAL + n, dac_volts(board))
    for n in range(kind.do):
        follow(board, pvs.add(Longin, f"DO{n + 1}_RB", "What the port puts out"), Register.DO_ACTUAL + n)


def _add_setpoints(
    pvs: Group, board: BoardLink, analog: list[int], digital: list[int], shadow: Shadow
) -> None:
    config, mask = board.config, (1 << board.config.kind.port_bits) - 1
    outputs: list[Setpoint] = []
    hold = None if config.kind.rio else _add_strobe(pvs, board, outputs)
    inhibits = [] if hold is None else [Inhibit(hold.NAME, "its board holds its outputs for a strobe")]

    def join(register: int, record: Output, scale: Scale) -> None:
        if hold is None:
            RioSetpoint(board, register, record, scale, shadow)
        else:
            outputs.append(Setpoint(board, register, record, scale, strobed=lambda: not hold.VAL))

    for n in analog:
        volts = pvs.add(
            Ao, f"AO{n + 1}_SP", "Analog output", DRVL=-config.range, DRVH=config.range, archive=True,
            **volt_fields(board),
        )  # fmt: skip
        setting(volts, None if hold is None else f"{pvs.prefix}AO{n + 1}_RB", inhibits=inhibits)
        join(Register.AO + n, volts, Scale.analog(config.range))
    for n in digital:
        port = pvs.add(Longout, f"DO{n + 1}_SP", "Digital output port", HOPR=mask, DRVH=mask, archive=True)
        # Nothing says what its bits switch.
        setting(port, None if hold is None else f"{pvs.prefix}DO{n + 1}_RB", restore="never")
        join(Register.DO + n, port, Scale.digital(mask))


def _add_strobe(pvs: Group, board: BoardLink, outputs: list[Setpoint]) -> Bo:
    """Returns HOLD."""

    def waiting(image: Image) -> list[Setpoint]:
        actual = Register.AO_ACTUAL - Register.AO
        return [each for each in outputs if image[each.register] != image[each.register + actual]]

    def judge(order: Order[Job], image: Image) -> None:
        order.refuse(order.value.why_not) if waiting(image) else order.confirm()

    def strobe() -> Order[Job]:
        for each in waiting(board.image) if board.image else ():
            if each.record.DISP:
                raise Refused(f"{each.record.NAME} has a loaded value, and is locked out by its DISP field")
        bits = sum(1 << (each.register - Register.AO) for each in outputs)
        job = Job(bits, lambda: [board.write(Register.STROBE, bits)], judge)
        return board.submit(Register.STROBE, f"{pvs.prefix}STROBE", job)

    add_button(pvs, "STROBE", "Put out the loaded values together", strobe, "Strobe")
    text = "Load outputs, and wait for STROBE"
    return add_switch(pvs, "HOLD", text, bool, ("At once", "Hold"), VAL=0, OSV="MINOR", archive=False)
