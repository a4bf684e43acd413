"""The host's copy of one station's communication register. No PVs, no clock."""

import math
from itertools import compress
from operator import ne
from typing import Any

from drivers.udc.maps import ADC_FULL
from drivers.udc.protocol import LIFE
from drivers.udc.registers import Register, RegisterMap


class Image:
    """The register values last reported by one station."""

    def __init__(self, layout: RegisterMap) -> None:
        self.layout = layout
        self.data = b""
        self.time = -math.inf  # when the last poll was sent that showed the life counter moving
        self.polled = -math.inf  # when the poll that fetched it was sent
        self._life: bytes | None = None
        self._has_life_counter = False
        self.values: dict[str, Any] = {}  # in engineering units
        self.overrange: set[str] = set()
        self.doubtful: list[str] = []  # of the readings that DOUBTS has a bit for
        doubts = layout.by_name.get("DOUBTS")
        self._judged = [layout.by_name[name] for name in doubts.faults] if doubts else []
        self._gains = {each.gain for each in layout.registers if each.gain}
        self._indices = range(len(layout.registers))
        self.forget()

    def forget(self, register: Register | None = None) -> None:
        """Have the next update count `register`, or every one, as changed."""
        raw: list[Any] = [None] * len(self._indices) if register is None else list(self._raw)
        if register is not None:
            raw[self.layout.registers.index(register)] = None
        else:
            self._life = None  # a change across an outage shows nothing
        self._raw: tuple[Any, ...] = tuple(raw)

    @property
    def is_alive(self) -> bool:
        """Whether the last report came from an application that runs."""
        return self.time == self.polled

    def update(self, data: bytes, time: float) -> list[Register]:
        """The registers that changed."""
        before, self._life, self.data, self.polled = self._life, data[LIFE], data, time
        self._has_life_counter |= any(self._life)
        if not self._has_life_counter or before not in (None, self._life):
            self.time = time
        raw = self.layout.format.unpack_from(data)
        if raw == self._raw:
            return []
        registers = self.layout.registers
        changed = list(compress(self._indices, map(ne, raw, self._raw)))
        if self._gains and any(registers[index].name in self._gains for index in changed):
            changed = list(self._indices)
        self._raw = raw
        for index in changed:
            register = registers[index]
            self.values[register.name] = register.from_raw(raw[index])
            if register.gain:
                self.values[register.name] = raw[index] / 10 ** self.values[register.gain]
            if register.gain or register.rails:
                is_saturated = (
                    abs(raw[index]) in register.rails if register.rails else abs(raw[index]) >= ADC_FULL
                )
                (self.overrange.add if is_saturated else self.overrange.discard)(register.name)
        updated = [registers[index] for index in changed]
        return updated + [each for each in self._review_doubts() if each not in updated]

    def _review_doubts(self) -> list[Register]:
        """The readings that have become doubtful or sound. One above its range needs no word from the station."""
        before, values = self.doubtful, self.values
        self.doubtful = [
            each.name
            for bit, each in enumerate(self._judged)
            if values["DOUBTS"] >> bit & 1 or (each.limits and not values[each.name] <= each.limits[1])
        ]
        return [each for each in self._judged if (each.name in before) != (each.name in self.doubtful)]
