"""The two waveform channels of a pattern board."""

from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.link import LinkError
from drivers.optvme.boards import (
    PATTERN_BANKS,
    PATTERN_MAX_RATE,
    PATTERN_WORDS,
    PatternRegister,
    Register,
    pattern_address,
    pattern_register,
    two_words,
)
from drivers.optvme.protocol import MAX_WORDS, Access
from iocs.optvme.channels import dac_volts, follow, mirror, volt_fields
from iocs.optvme.link import BoardLink
from records import Ai, Bo, DeviceError, Group, Longin, Longout, Waveform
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
        self._control(run, PatternRegister.RUN, 1)
        bank = pvs.add(Longout, "BANK_SP", "Which waveform to play", DRVL=1, DRVH=PATTERN_BANKS, archive=True)
        self._control(bank, PatternRegister.BANK, 1, first=1)
        rate = pvs.add(
            Longout, "RATE_SP", "Words a second", EGU="Hz", DRVL=1, DRVH=PATTERN_MAX_RATE, archive=True
        )
        self._control(rate, PatternRegister.RATE, 2)

    def _control(self, record: Output, offset: int, size: int, first: int = 0) -> None:
        board, register = self._board, pattern_register(self._channel, offset)

        async def write(value: int) -> None:
            await board.send(lambda: [board.write(register, *two_words(value - first)[-size:])])

        record.attach(write)
        mirror(board, record, register, size, lambda value: record.set(value + first))


class _Bank:
    """The waveform PV always shows what was read back from the board's memory."""

    def __init__(self, pvs: Group, board: BoardLink, channel: int, bank: int) -> None:
        self._board = board
        self._address = pattern_address(channel, bank)
        self._length_register = pattern_register(channel, PatternRegister.LENGTHS + 2 * bank)
        self._wave = pvs.add(
            Waveform, "", "Waveform; write it to load the board", read=self._exchange, FTVL="DOUBLE",
            NELM=PATTERN_WORDS, **volt_fields(board),
        )  # fmt: skip
        self._length = pvs.add(Longin, "_LENGTH", "Words in the waveform")
        self._view = pvs.add(
            Waveform, "_VIEW", "One turn of the waveform, for screens", FTVL="DOUBLE", NELM=_VIEW_POINTS,
            **volt_fields(board),
        )  # fmt: skip
        self._busy = False
        board.device_status.invalidate_on_loss(self._wave)
        mirror(board, self._length, self._length_register, 2, self._length_changed)

    def _length_changed(self, length: int) -> None:
        self._length.set(length)
        if not self._busy:
            self._wave.db.spawn(self._adopt())

    async def _adopt(self) -> None:
        try:
            self._wave.set(await self._fetch())
        except LinkError:
            return  # the board is lost, and its return starts this again

    async def _exchange(self) -> NDArray[np.float64]:
        """Load what a client has written."""
        self._busy = True
        try:
            await self._load(self._wave.VAL)
            return await self._fetch()
        except (LinkError, DeviceError) as error:
            self._wave.fail_put(str(error))
            raise
        finally:
            self._busy = False

    async def _load(self, volts: NDArray[np.float64]) -> None:
        board, full_scale = self._board, self._board.config.range
        if not np.all(np.abs(volts) <= full_scale):
            self._wave.db.spawn(self._adopt())
            raise DeviceError(f"expected values within ±{full_scale} V")
        codes = np.minimum(np.rint((volts / full_scale + 1) * 0x8000), 0xFFFF).astype(int).tolist()
        writes = [board.write(self._address + at, *codes[at : at + MAX_WORDS]) for at in _pieces(len(codes))]
        await board.send(lambda: [*writes, board.write(self._length_register, *two_words(len(codes)))])

    async def _fetch(self) -> NDArray[np.float64]:
        length, read = min(self._length.VAL, PATTERN_WORDS), partial(Access, self._board.config.place)
        pieces = await self._board.send(
            lambda: [read(self._address + at, min(MAX_WORDS, length - at)) for at in _pieces(length)]
        )
        codes = np.array([word for piece in pieces for word in piece], float)
        volts = np.asarray((codes / 0x8000 - 1) * self._board.config.range, np.float64)
        self._view.set(volts[np.arange(_VIEW_POINTS) * length // _VIEW_POINTS] if length else [])
        return volts


def _pieces(length: int) -> range:
    return range(0, length, MAX_WORDS)
