"""What the loops must still know after a restart, each tied to the BPMs and actuators that it is for."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from iocs.feedback.config import Loop
from iocs.feedback.logic import Probe, Vector
from iocs.subsystem_ioc import SubsystemIoc

log = logging.getLogger(__name__)


@dataclass
class LoopMemory:
    """A loop's response matrix, the probe that it has yet to take back, and its `Travel`."""

    response: Vector | None = None
    probe: Probe | None = None
    travel: Vector | None = None


class Memory:
    """`hardware` says what stands behind the name of a BPM or a setpoint, where that is known."""

    def __init__(self, ioc: SubsystemIoc, loops: Mapping[str, Loop], hardware: Mapping[str, object]) -> None:
        self.loops = {name: LoopMemory() for name in loops}
        self._configs = loops
        actuators = {
            name: [[drive.setpoint, hardware.get(drive.setpoint)] for drive in loop.drives]
            for name, loop in loops.items()
        }
        self.sensors = {
            name: [[bpm, hardware.get(bpm)] for bpm, _ in loop.readings] for name, loop in loops.items()
        }
        self.wiring = {name: [self.sensors[name], actuators[name]] for name in loops}
        self._responses = ioc.state_file("responses", self.wiring)
        self._moves = ioc.state_file(
            "moves", actuators
        )  # a probe is taken back even if the BPMs have changed
        for name, response in self._responses.load(self._parse_responses).items():
            self.loops[name].response = response
        for name, (probe, travel) in self._moves.load(self._parse_moves).items():
            self.loops[name].probe, self.loops[name].travel = probe, travel
        if any(each.response is not None for each in self.loops.values()):
            self.save_responses()  # a file of the first release is tied to its wiring from now on

    def save_responses(self) -> bool:
        return self._responses.save({
            name: {"wiring": self._names(name), "matrix": each.response.tolist()}
            for name, each in self.loops.items()
            if each.response is not None
        })  # fmt: skip

    def save_moves(self) -> bool:
        return self._moves.save({
            name: {
                "probe": each.probe and {"before": each.probe.before.tolist(), "size": each.probe.size},
                "travel": None if each.travel is None else each.travel.tolist(),
            }
            for name, each in self.loops.items()
            if each.probe is not None or each.travel is not None
        })  # fmt: skip

    def _names(self, name: str) -> str:
        loop = self._configs[name]
        return repr([loop.readings, [drive.setpoint for drive in loop.drives]])

    def _array(self, name: str, saved: Any, dimensions: int) -> Vector:
        array, count = np.array(saved, float), len(self._configs[name].drives)
        if array.shape != (count,) * dimensions or not np.isfinite(array).all():
            raise ValueError(f"expected finite numbers for the {count} actuators of {name}")
        return array

    def _parse_responses(self, saved: dict[str, Any]) -> dict[str, Vector]:
        responses = {}
        for name, entry in saved.items():
            names = entry["wiring"]
            if name in self._configs and names == self._names(name):
                responses[name] = self._array(name, entry["matrix"], 2)
                np.linalg.inv(responses[name])  # its error is a ValueError
            else:
                log.warning("the response of %s was measured with other BPMs or actuators", name)
        return responses

    def _parse_moves(self, saved: dict[str, Any]) -> dict[str, tuple[Probe | None, Vector | None]]:
        moves = {}
        for name, entry in saved.items():
            probe, travel = entry["probe"], entry["travel"]
            if probe is not None:
                probe = Probe(self._array(name, probe["before"], 1), float(probe["size"]))
                if not 0 < probe.size < np.inf:
                    raise ValueError(f"expected the probe of {name} to have a size")
            moves[name] = probe, None if travel is None else self._array(name, travel, 1)
        return moves
