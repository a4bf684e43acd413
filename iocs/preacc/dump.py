"""The memory dump: 32 bytes of either station, 15 times a second."""

import struct
from collections.abc import Awaitable, Sequence
from functools import partial

from drivers.lightlink.descriptors import STATIONS
from drivers.lightlink.memory import READINGS
from iocs.declare import add_button
from iocs.preacc.logic import DUMP_WORDS
from iocs.preacc.notation import dump_text
from iocs.preacc.orders import refuse_on_error
from iocs.preacc.station import Station, check_word
from records import Bo, Group, Longout, Severity, Status, Waveform


class MemoryDump:
    """The records that show a station's memory, and load a word into it."""

    def __init__(self, pvs: Group, stations: Sequence[Station]) -> None:
        self._stations = stations
        self._station, self._start = stations[0], READINGS
        self._shown: object = None
        for station in stations:
            station.on_dump = partial(self._show, station)
        pvs.add(Bo, "STATION", "Whose memory", states=tuple(STATIONS.values()), write=self._choose, VAL=0)
        self._address = pvs.add(
            Longout, "ADDR", "First address", write=refuse_on_error(self._move), VAL=READINGS
        )
        self._in_volts = pvs.add(Bo, "FORMAT", "How words are shown", states=("Hex", "Volts"), VAL=0)
        self._words = pvs.add(Waveform, "WORDS", "The 16 words there", FTVL="LONG", NELM=DUMP_WORDS)
        self._text = pvs.add(Waveform, "TEXT", "The same as text", FTVL="CHAR", NELM=200)
        add_button(pvs, "NEXT", "The next 32 bytes", partial(self._leaf, +1))
        add_button(pvs, "PREV", "The 32 bytes before", partial(self._leaf, -1))
        self._target = pvs.add(Longout, "LOAD_ADDR", "Where to load a word", VAL=0x0100)
        self._data = pvs.add(Longout, "LOAD_WORD", "The word to load", VAL=0)
        add_button(pvs, "LOAD", "Load the word", refuse_on_error(self._load))
        self._move(READINGS)

    def _choose(self, index: int) -> None:
        self._station = self._stations[bool(index)]
        self._move(self._start)

    def _move(self, address: int) -> None:
        self._start = check_word(address)
        for station in self._stations:
            station.control.dump_address = address if station is self._station else None

    def _leaf(self, direction: int) -> None:
        self._move((self._start + direction * 2 * DUMP_WORDS) & 0xFFFF)
        self._address.set(self._start)

    def _load(self) -> Awaitable[None] | None:
        return self._station.load(check_word(self._target.VAL), self._data.VAL)

    def _show(self, station: Station, address: int, data: bytes | None) -> None:
        """`data` is None while the station is lost."""
        view = (address, data, self._in_volts.VAL)
        if station is not self._station or address != self._start or view == self._shown:
            return
        self._shown = view
        if data is None:
            self._words.set([], Severity.INVALID, Status.COMM)
            self._text.set("No contact", Severity.INVALID, Status.COMM)
        else:
            words = list(struct.unpack(f">{DUMP_WORDS}H", data))
            self._words.set(words)
            self._text.set(dump_text(address, words, bool(self._in_volts.VAL)))
