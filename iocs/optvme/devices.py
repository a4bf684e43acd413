"""What is wired to the boards, in its own units: magnet supplies, sensors and selectors."""

import math
from typing import Any, Final

from drivers.optvme.boards import Register, to_code
from iocs.meaning import interlock, safe_order, setting
from iocs.optvme.channels import AT_RAIL, adc_volts, dac_volts, follow, follow_adc, is_at_rail
from iocs.optvme.config import Magnet, Selector, Sensor
from iocs.optvme.link import BoardLink, Image, Job
from iocs.optvme.outputs import FOLLOW_SECONDS, RioSetpoint, Scale, Setpoint, Witness
from iocs.optvme.shadow import Shadow
from iocs.optvme.starts import Starts
from iocs.orders import Order
from records import Ai, Ao, Bo, Group, Mbbi, Mbbo, Refused, Severity, Status
from records.core import clock
from records.types.io import Output

_ON: Final = 1  # in a supply's DO and DI ports
_TRIPPED: Final = 2  # in its DI port
_TOLERANCE_CODES: Final = 64  # between a remembered DAC word and what the ADC measures
_DEVIATION_VOLTS: Final = 0.01  # of the board's range: a current that is further from its setpoint alarms
_DEVIATES: Final = (Severity.MAJOR, Status.READ, "the current is not what was set")


def _join(
    board: BoardLink, register: int, record: Output, scale: Scale, shadow: Shadow, witness: Witness | None
) -> Setpoint:
    if board.config.kind.rio:
        return RioSetpoint(board, register, record, scale, shadow, witness)
    return Setpoint(board, register, record, scale, witness=witness)


def add_magnet(pvs: Group, magnet: Magnet, board: BoardLink, shadow: Shadow, starts: Starts) -> None:
    n, full_scale, is_rio = magnet.channel - 1, board.config.range, board.config.kind.rio
    low, high = magnet.limits or magnet.reach(full_scale)
    amps: dict[str, Any] = {"EGU": "A", "PREC": 4, "LOPR": low, "HOPR": high}
    measured, converted = adc_volts(board), dac_volts(board)

    def measured_word(image: Image) -> int | None:
        code = image[Register.AI + n]
        can_tell = image[Register.DI + n] & (_ON | _TRIPPED) == _ON and not is_at_rail(board, code)
        return to_code(measured(code), full_scale) if can_tell else None

    current = pvs.add(Ao, "I_SP", "Current setpoint", DRVL=low, DRVH=high, archive=True, **amps)
    scale = Scale.analog(full_scale, magnet.amps_per_volt, magnet.offset)
    witness = Witness(measured_word, _TOLERANCE_CODES) if is_rio else None
    _join(board, Register.AO + n, current, scale, shadow, witness)
    _add_switch(pvs, board, n, shadow, starts)

    readback = pvs.add(Ai, "I_RB", "Measured current", ADEL=(high - low) / 2000, archive=True, **amps)
    setting(current, readback)
    _follow_current(board, magnet, readback, current)
    if not is_rio:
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
    follow(board, interlock(status), Register.DI + n, lambda word: 2 if word & _TRIPPED else word & _ON)


def _add_switch(pvs: Group, board: BoardLink, n: int, shadow: Shadow, starts: Starts) -> None:
    """An ON that fails must not stay on the output, where it would act once the supply has recovered."""
    taken_back_at = -math.inf

    def state(image: Image) -> int | None:
        return None if image[Register.DI + n] & _TRIPPED else image[Register.DI + n] & _ON

    def switch(on: int) -> Order[Job]:
        if not (on and board.device_status.online):
            return setpoint.order(on)
        if (before := state(board.image)) is None:
            raise Refused("the supply is tripped")
        if not before:
            starts.add(board.name, n)
        return setpoint.order(on, None if before else take_back)

    def take_back() -> None:
        nonlocal taken_back_at
        taken_back_at = clock.monotonic()
        setpoint.order(0)

    def settle(image: Image | None) -> None:
        """An ON that has ended, even with an outage or a kill, stays only if the supply has followed it."""
        if image is None or not starts.has(board.name, n):
            return
        if (order := board.orders.get(Register.DO + n)) is not None:
            if order.attempts and state(image):
                starts.remove(board.name, n)
        elif state(image) or (not record.VAL and record.SEVR != Severity.INVALID):
            starts.remove(board.name, n)
        elif board.device_status.online and clock.monotonic() - taken_back_at > FOLLOW_SECONDS:
            starts.note(f"{record.NAME} 1 is taken back: the supply has not followed it")
            take_back()

    def seen(image: Image) -> int | None:
        """A trip does not confirm an ON that is waiting."""
        order = board.orders.get(Register.DO + n)
        return (
            (state(image) or 0) if order is not None and order.value.wanted == (_ON, True) else state(image)
        )

    record = safe_order(pvs.add(Bo, "ON", "Switch the supply", states=("Off", "On"), archive=True), 0)
    setpoint = _join(board, Register.DO + n, record, Scale.digital(_ON), shadow, Witness(seen))
    record.attach(switch)
    board.watchers.append(settle)


def _follow_current(board: BoardLink, magnet: Magnet, readback: Ai, setpoint: Ao) -> None:
    n, measured = magnet.channel - 1, adc_volts(board)
    tolerance = _DEVIATION_VOLTS * board.config.range
    agreed_at = -math.inf  # after a start or an outage, it has yet to agree
    shown: object = None

    def watch(image: Image | None) -> None:
        nonlocal agreed_at, shown
        if image is None:
            agreed_at, shown = -math.inf, None
            return
        code, now = image[Register.AI + n], clock.monotonic()
        is_on = image[Register.DI + n] & (_ON | _TRIPPED) == _ON
        agrees = abs(measured(code) - magnet.volts(setpoint.VAL if is_on else 0)) <= tolerance
        if agrees:
            agreed_at = now
        alarm = (
            AT_RAIL if is_at_rail(board, code) and not agrees
            else _DEVIATES if now - agreed_at > FOLLOW_SECONDS
            else ()
        )  # fmt: skip
        if shown != (code, alarm):
            shown = code, alarm
            readback.set(magnet.amps(measured(code)), *alarm)

    board.device_status.invalidate_on_loss(readback)
    board.watchers.append(watch)


def add_sensor(pvs: Group, sensor: Sensor, board: BoardLink) -> None:
    reach = abs(sensor.per_volt) * board.config.range
    record = pvs.add(
        Ai, "", sensor.description, EGU=sensor.units, PREC=2, LOPR=sensor.offset - reach, HOPR=sensor.offset + reach,
        ADEL=reach / 1000, archive=True,
    )  # fmt: skip
    follow_adc(board, record, sensor.channel - 1, lambda volts: volts * sensor.per_volt + sensor.offset)


def add_selector(pvs: Group, selector: Selector, board: BoardLink, shadow: Shadow) -> None:
    def word(state: int) -> int:
        if state >= len(selector.states):
            raise ValueError(f"there is no state {state}")
        return state

    n = selector.channel - 1
    wanted = pvs.add(Mbbo, "_SP", selector.description, states=selector.states, archive=True)
    witness = Witness(lambda image: image[Register.DI + n] & 0xF)
    _join(board, Register.DO + n, wanted, Scale(word, int, 0xF), shadow, witness)
    actual = pvs.add(
        Mbbi, "_RB", f"{selector.description} readback".strip(), states=selector.states, archive=True
    )
    setting(wanted, actual, restore="never")  # it may send the beam down a line that has none
    follow(board, interlock(actual), Register.DI + n, lambda word: word & 0xF)
