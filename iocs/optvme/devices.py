"""What is wired to the boards, in its own units: magnet supplies, sensors and selectors."""

from typing import Any, Final

from drivers.optvme.boards import Register, to_code
from iocs.optvme.channels import adc_volts, dac_volts, follow
from iocs.optvme.config import Magnet, Selector, Sensor
from iocs.optvme.link import BoardLink, Image
from iocs.optvme.outputs import Scale, Setpoint, Shadow
from records import Ai, Ao, Bo, Group, Mbbi, Mbbo, Refused

_ON: Final = 1  # in a supply's DO and DI ports
_TRIPPED: Final = 2  # in its DI port
_TOLERANCE_CODES: Final = 64  # between a remembered DAC word and what the ADC measures


def add_magnet(pvs: Group, magnet: Magnet, board: BoardLink, shadow: Shadow) -> None:
    n, full_scale = magnet.channel - 1, board.config.range
    low, high = magnet.limits or magnet.reach(full_scale)
    amps: dict[str, Any] = {"EGU": "A", "PREC": 4, "LOPR": low, "HOPR": high}
    measured, converted = adc_volts(board), dac_volts(board)

    def judge_current(image: Image, word: int) -> int:
        seen = to_code(measured(image[Register.AI + n]), full_scale)
        return seen if image[Register.DI + n] & _ON and abs(seen - word) > _TOLERANCE_CODES else word

    def judge_switch(image: Image, word: int) -> int:
        status = image[Register.DI + n]
        return word if status & _TRIPPED else word & ~_ON | status & _ON

    current = pvs.add(Ao, "I_SP", "Current setpoint", DRVL=low, DRVH=high, archive=True, **amps)
    scale = Scale.analog(full_scale, magnet.amps_per_volt, magnet.offset)
    Setpoint(board, Register.AO + n, current, scale, shadow, judge=judge_current)
    switch = pvs.add(Bo, "ON", "Switch the supply", states=("Off", "On"), archive=True)
    Setpoint(board, Register.DO + n, switch, Scale.digital(_ON), shadow, judge=judge_switch)

    readback = pvs.add(Ai, "I_RB", "Measured current", ADEL=(high - low) / 2000, archive=True, **amps)
    follow(board, readback, Register.AI + n, lambda code: magnet.amps(measured(code)))
    if not board.config.kind.rio:
        output = pvs.add(Ai, "I_OUT", "Current that the DAC asks for", **amps)
        follow(board, output, Register.AO_ACTUAL + n, lambda code: magnet.amps(converted(code)))
    status = pvs.add(
        Mbbi,
        "STATUS",
        "Supply status",
        states=("Off", "On", "Tripped"),
        ZRSV="MINOR",
        TWSV="MAJOR",
        archive=True,
    )
    follow(board, status, Register.DI + n, lambda word: 2 if word & _TRIPPED else word & _ON)


def add_sensor(pvs: Group, sensor: Sensor, board: BoardLink) -> None:
    reach, volts = abs(sensor.per_volt) * board.config.range, adc_volts(board)
    record = pvs.add(
        Ai, "", sensor.description, EGU=sensor.units, PREC=2, LOPR=sensor.offset - reach, HOPR=sensor.offset + reach,
        ADEL=reach / 1000, archive=True,
    )  # fmt: skip
    follow(
        board,
        record,
        Register.AI + sensor.channel - 1,
        lambda code: volts(code) * sensor.per_volt + sensor.offset,
    )


def add_selector(pvs: Group, selector: Selector, board: BoardLink, shadow: Shadow) -> None:
    def word(state: int) -> int:
        if state >= len(selector.states):
            raise Refused(f"there is no state {state}")
        return state

    n = selector.channel - 1
    wanted = pvs.add(Mbbo, "_SP", selector.description, states=selector.states, archive=True)
    Setpoint(board, Register.DO + n, wanted, Scale(word, int, 0xF), shadow)
    actual = pvs.add(
        Mbbi, "_RB", f"{selector.description} readback".strip(), states=selector.states, archive=True
    )
    follow(board, actual, Register.DI + n, lambda word: word & 0xF)
