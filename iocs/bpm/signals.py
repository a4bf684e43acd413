"""From the detectors' words to the eight signals of each BPM."""

from typing import Final

import numpy as np
from numpy.typing import NDArray

from drivers.shotring.protocol import FAIL, OFF, SIGNALS, Layout
from iocs.bpm.config import BpmConfig, Monitor
from iocs.bpm.project import Project

# What became of a BPM in a shot.
FAILED, READ, SWITCHED_OFF = range(3)

VOLTS_PER_WORD: Final = 10 / 0xFFFF


class Calibration:
    """Converts the ADC words of all BPMs to their signals."""

    def __init__(self, config: BpmConfig, project: Project) -> None:
        monitors = [config.monitors.get(name, Monitor()) for name in project.bpms]
        detector = config.detector
        self.layout = Layout(
            tuple(project.bpms), tuple(each.s for each in monitors), tuple(config.destinations),
            tuple(config.destinations.values()), detector.volts_at_1nc, 20 * detector.volts_per_db,
            detector.least_charge,
        )  # fmt: skip
        # The detectors are logarithmic, so a feed-through's attenuation factor is an offset.
        self._corrections = np.array([each.feedthrough for each in monitors]) * detector.volts_per_db
        self._cx = np.array([each.cx for each in monitors])
        self._cy = np.array([each.cy for each in monitors])
        self._unlisted = np.array(
            [[(bpm, name) not in project.active for name in SIGNALS] for bpm in project.bpms]
        )

    def signals(self, words: NDArray[np.uint16], statuses: NDArray[np.uint8]) -> NDArray[np.float32]:
        """By shot, BPM and signal: equations 4.1 to 4.4, or the flags. Without beam X, Y and ERR are 0."""
        volts = words * VOLTS_PER_WORD + self._corrections
        v1, v2, v3, v4 = (volts[..., electrode] for electrode in range(4))
        average = (v1 + v2 + v3 + v4) / 4
        has_beam = self.layout.charge(average) > 0
        signals = np.empty((*statuses.shape, len(SIGNALS)), np.float32)
        signals[..., :4] = volts
        signals[..., 4] = np.where(has_beam, self._cx * (v1 - v2 - v3 + v4), 0)
        signals[..., 5] = np.where(has_beam, self._cy * (v1 + v2 - v3 - v4), 0)
        signals[..., 6] = np.where(has_beam, np.sqrt(self._cx * self._cy) * (v1 - v2 + v3 - v4), 0)
        signals[..., 7] = average
        signals[statuses == FAILED] = FAIL
        signals[statuses == SWITCHED_OFF] = OFF
        signals[:, self._unlisted] = OFF
        return signals
