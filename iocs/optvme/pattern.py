"""The two waveform channels of a pattern board."""

from collections.abc import Coroutine
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from drivers.optvme.boards import (
    PATTERN_BANKS,
    PATTERN_MAX_RATE,
    PATTERN_WORDS,
    PatternRegister,
    Register,
    joined,
    pattern_address,
    pattern_register,
    two_words,
)
from drivers.optvme.protocol import MAX_WORDS, Access
from iocs.declare import update
from iocs.meaning import Inhibit, safe_order, setting
from iocs.optvme.channels import dac_volts, follow, volt_fields
from iocs.optvme.link import BoardLink, Image, Job
from iocs.orders import Order, OrderLost
from records import Ai, Bo, DeviceError, Group, Longin, Longout, Refused, Severity, Waveform
from records.types.io import Output

_VIEW_POINTS: Final = 360


class PatternChannel:
    """The records of one waveform output of a pattern board."""

    def __init__(self, pvs: Group, board: BoardLink, channel: int) -> None:
        self._board = board
        self._channel = channel
        output = pvs.add(Ai, "OUT_RB", "What the DAC puts out", **volt_fields(board))
        follow(board, output, Register.AO_ACTUAL + channel, dac_volts(board))
        if board.config.is_writable:
            self._add_controls(pvs)
            for bank in range(PATTERN_BANKS):
                _Bank(pvs.group(f"WAVE{bank + 1}"), board, channel, bank)

    def _add_controls(self, pvs: Group) -> None:
        run = pvs.add(
            Bo, "RUN", "Play the pattern round and round", states=("Stopped", "Playing"), archive=True
        )
        self._control(safe_order(run, 0), PatternRegister.RUN, 1)
        bank = pvs.add(Longout, "BANK_SP", "Which waveform to play", DRVL=1, DRVH=PATTERN_BANKS, archive=True)
        setting(bank, inhibits=[Inhibit(run.NAME, "its pattern is playing")])
        self._control(bank, PatternRegister.BANK, 1, first=1)
        rate = pvs.add(
            Longout, "RATE_SP", "Words a second", EGU="Hz", DRVL=1, DRVH=PATTERN_MAX_RATE, archive=True
        )
        self._control(setting(rate, early=True), PatternRegister.RATE, 2)

    def _control(self, record: Output, offset: int, size: int, first: int = 0) -> None:
        board, register = self._board, pattern_register(self._channel, offset)

        def held(image: Image) -> int:
            return joined(image[register : register + size]) + first

        def judge(order: Order[Job], image: Image) -> None:
            order.confirm() if held(image) == order.value.wanted else order.refuse(order.value.why_not)

        def write(value: int) -> Order[Job]:
            job = Job(value, lambda: [board.write(register, *two_words(value - first)[-size:])], judge)
            return board.submit(register, f"{record.NAME} {value}", job)

        def watch(image: Image | None) -> None:
            if image is not None and board.orders.get(register) is None:
                update(record, held(image))

        board.device_status.invalidate_on_loss(record).attach(write)
        board.watchers.append(watch)


class _Bank:
    """The waveform PV always shows what was read back from the board's memory."""

    def __init__(self, pvs: Group, board: BoardLink, channel: int, bank: int) -> None:
        self._board = board
        self._address = pattern_address(channel, bank)
        self._length_register = pattern_register(channel, PatternRegister.LENGTHS + 2 * bank)
        self._wave = pvs.add(
            Waveform, "", "Waveform; write it to load the board", read=self._load, FTVL="DOUBLE",
            NELM=PATTERN_WORDS, **volt_fields(board),
        )  # fmt: skip
        self._length = pvs.add(Longin, "_LENGTH", "Words in the waveform")
        self._view = pvs.add(
            Waveform, "_VIEW", "One turn of the waveform, for screens", FTVL="DOUBLE", NELM=_VIEW_POINTS,
            **volt_fields(board),
        )  # fmt: skip
        self._read_length: int | None = None  # None while the memory has to be read again
        for record in (self._wave, self._length, self._view):
            board.device_status.invalidate_on_loss(record)
        board.watchers.append(self._watch)

    def _length_in(self, image: Image) -> int:
        return min(joined(image[self._length_register : self._length_register + 2]), PATTERN_WORDS)

    def _watch(self, image: Image | None) -> None:
        if image is None:
            self._read_length = None
            return
        board, length = self._board, self._length_in(image)
        update(self._length, length)
        is_current = length == self._read_length and self._wave.SEVR != Severity.INVALID
        if not (is_current or self._wave.PACT or self._wave.RPRO) and board.orders.get(self) is None:
            if not length:
                self._wave.set(self._shown([]))
            elif board.device_status.online:
                board.submit(
                    self, f"reading {self._wave.NAME}", Job(None, lambda: self._reads(length), self._adopt)
                )

    def _reads(self, length: int) -> list[Access]:
        place = self._board.config.place
        return [Access(place, self._address + at, min(MAX_WORDS, length - at)) for at in _pieces(length)]

    def _adopt(self, order: Order[Job], image: Image) -> None:
        if order.value.failure is None:
            self._wave.set(self._shown(_words_read(order.value)))
            order.confirm()
        else:
            self._board.lost(order.value.why_not)

    def _load(self) -> Coroutine[Any, Any, NDArray[np.float64]]:
        """Load what a client has written."""
        board, full_scale, volts = self._board, self._board.config.range, self._wave.VAL
        self._read_length = None
        if not np.all(np.abs(volts) <= full_scale):
            return self._outcome(self._refusal(f"expected values within ±{full_scale} V"))
        if not board.device_status.online:
            return self._outcome(self._refusal(f"board {board.name} is lost"))
        codes = np.minimum(np.rint((volts / full_scale + 1) * 0x8000), 0xFFFF).astype(int).tolist()
        accesses = [
            *(board.write(self._address + at, *codes[at : at + MAX_WORDS]) for at in _pieces(len(codes))),
            board.write(self._length_register, *two_words(len(codes))),
            *self._reads(len(codes)),
        ]

        def judge(order: Order[Job], image: Image) -> None:
            is_loaded = self._length_in(image) == len(codes) and _words_read(order.value) == codes
            order.confirm() if is_loaded else order.refuse(order.value.why_not)

        return self._outcome(board.submit(self, self._wave.NAME, Job(codes, lambda: accesses, judge)))

    def _refusal(self, reason: str) -> Order[Job]:
        return self._board.orders.refused(self._wave.NAME, Job(None, list, lambda order, image: None), reason)

    async def _outcome(self, order: Order[Job]) -> NDArray[np.float64]:
        try:
            await order
        except (Refused, OrderLost) as error:
            self._wave.fail_put(str(error))
            raise DeviceError(str(error)) from None  # it is INVALID until the memory has been read again
        # VAL may by now hold a later put, which is about to be loaded.
        return np.asarray(self._wave.VAL) if self._wave.RPRO else self._shown(_words_read(order.value))

    def _shown(self, codes: list[int]) -> NDArray[np.float64]:
        length = self._read_length = len(codes)
        volts = np.asarray((np.array(codes, float) / 0x8000 - 1) * self._board.config.range, np.float64)
        self._view.set(volts[np.arange(_VIEW_POINTS) * length // _VIEW_POINTS] if length else [])
        return volts


def _words_read(job: Job) -> list[int]:
    return [word for result in job.results for word in result.words]


def _pieces(length: int) -> range:
    return range(0, length, MAX_WORDS)
