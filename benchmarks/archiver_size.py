"""Bytes on disk for each sample of a noisy 16-bit ADC, beside the appliance's format for the same samples.

The samples go in as live ones do, a batch a second with sealing, and the whole file is weighed.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from archiver.samples import Kind, Series, concatenate
from archiver.store import archive_folder, open_store
from archiver.store.model import SCALARS, Batch, Settings
from archiver.times import END_OF_TIME
from benchmarks.archiver_common import adc, protobuf_lines
from benchmarks.harness import report_targets

RATE = 10


def stored_size(signals: list[Series]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        with open_store(Path(folder), "serve") as store:
            pvs = store.catalog.add({f"ADC:{number}": Settings() for number in range(len(signals))})
            rows = np.zeros((len(signals), len(signals[0])), SCALARS)
            rows["kind"] = Kind.SCALAR_DOUBLE
            for row, pv, signal in zip(rows, pvs, signals, strict=True):
                row["pv"], row["time"], row["value"] = pv.id, signal.time, signal.value
            for at in range(0, rows.shape[1], RATE):
                batch = Batch(int(rows["time"][0, at]), rows[:, at : at + RATE].ravel())
                store.append([batch])
                store.maintain(batch.time)
            while store.maintain(END_OF_TIME):
                pass
            for pv, signal in zip(pvs, signals, strict=True):
                back = concatenate(list(store.read(pv.id)))
                if (back.time.tobytes(), back.value.tobytes()) != (
                    signal.time.tobytes(),
                    signal.value.tobytes(),
                ):
                    raise SystemExit(f"{pv.name} did not come back bit for bit")
        return sum(file.stat().st_size for file in archive_folder(Path(folder)).iterdir()) / rows.size


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=3600, help="of simulated time, at 10 Hz")
    parser.add_argument("--pvs", type=int, default=60)
    options = parser.parse_args()
    sizes = []
    for label, noise, offset in (
        ("8 counts of noise", 8, 0.0),
        ("8 counts of noise, with a calibration offset", 8, -4.9873),
        ("64 counts of noise", 64, 0.0),
    ):
        signals = [adc(options.seconds * RATE, 1 / RATE, seed, noise, offset) for seed in range(options.pvs)]
        sizes.append(stored_size(signals))
        theirs = len(protobuf_lines(signals[0])) / len(signals[0])
        print(f"{label}: {sizes[-1]:.2f} bytes a sample, lossless; the appliance's format takes {theirs:.1f}")
    return report_targets([("bytes a sample", max(sizes), 4)])


if __name__ == "__main__":
    raise SystemExit(main())
