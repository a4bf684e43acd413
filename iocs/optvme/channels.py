"""A board's own channels, in volts and bits."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any

from drivers.optvme.boards import Register, joined, to_volts
from iocs.declare import add_button
from iocs.optvme.link import BoardLink, Image
from iocs.optvme.outputs import Scale, Setpoint, Shadow
from records import Ai, Ao, Bo, Group, Longin, Longout
from records.types.io import Io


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
        follow(board, pvs.add(Ai, f"AI{n + 1}", "Analog input", **volts), Register.AI + n, adc_volts(board))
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
    config = board.config
    bits = sum(1 << n for n in analog) + sum(1 << (8 + n) for n in digital)
    strobed = (lambda: True) if config.kind.rio else _add_strobe(pvs, board, bits)
    for n in analog:
        volts = pvs.add(
            Ao, f"AO{n + 1}_SP", "Analog output", DRVL=-config.range, DRVH=config.range, archive=True,
            **volt_fields(board),
        )  # fmt: skip
        Setpoint(board, Register.AO + n, volts, Scale.analog(config.range), shadow, strobed=strobed)
    mask = (1 << config.kind.port_bits) - 1
    for n in digital:
        port = pvs.add(Longout, f"DO{n + 1}_SP", "Digital output port", HOPR=mask, archive=True)
        Setpoint(board, Register.DO + n, port, Scale.digital(mask), shadow, strobed=strobed)


def _add_strobe(pvs: Group, board: BoardLink, bits: int) -> Callable[[], bool]:
    """Returns whether a write is now to be strobed at once."""

    async def strobe() -> None:
        await board.send(lambda: [board.write(Register.STROBE, bits)])

    hold = pvs.add(
        Bo, "HOLD", "Load outputs, and wait for STROBE", states=("At once", "Hold"), VAL=0, OSV="MINOR"
    )
    add_button(pvs, "STROBE", "Put out the loaded values together", strobe, "Strobe")
    return lambda: not hold.VAL
