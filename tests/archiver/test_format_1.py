"""An archive written by the first release must open in every later one. Never regenerate its file."""

import gzip
from pathlib import Path

import numpy as np

from archiver.samples import Extra, Kind, Sample, Series
from archiver.store import open_store
from archiver.store.model import Description, Outage, Reduction, Settings
from archiver.times import END_OF_TIME
from tests.archiver.helpers import at, flat, ramp

FROZEN = Path(__file__).with_name("format_1.sqlite.gz")
SETTINGS = Settings("paused", "SCAN", 2.5, "fast", "GATE", at(1), at(2))


def contents():
    """A PV of each kind. The first 20 samples of each are sealed, and the rest are in the journal."""
    made = {}
    for kind in Kind:
        values = [f"é{n}" if kind.is_text else 3 * n for n in range(23)]
        values = [[value] * (n % 3) for n, value in enumerate(values)] if kind.is_waveform else values
        extras = {0: Extra({"startup": "true"}), 22: Extra({"HIHI": "5.0"}, True, 2)}
        samples = [Sample(at(n) + n * n, v, n % 4, n % 5, extras.get(n)) for n, v in enumerate(values)]
        made[kind.name] = Series.of(kind, samples)
    counts = (np.arange(600) ** 2 * 7919) % 251
    return made | {"ADC": Series.plain(Kind.SCALAR_DOUBLE, ramp(600).time, counts * (10 / 65535) - 4.9873)}


def test_format_1_opens(tmp_path):
    (tmp_path / "archive").mkdir()
    (tmp_path / "archive" / "archive.sqlite").write_bytes(gzip.decompress(FROZEN.read_bytes()))
    with open_store(tmp_path, "serve") as store:
        pvs = {pv.name: pv for pv in store.catalog.pvs()}
        for _ in ("as it is", "sealed"):
            assert {name: flat(store.read(pv.id)) for name, pv in pvs.items()} == {
                name: flat([series]) for name, series in contents().items()
            }
            assert list(store.check(lambda *_: None)) == []
            while store.maintain(END_OF_TIME):
                pass
        adc = pvs["ADC"]
        assert adc.settings == SETTINGS
        assert adc.description == Description(Kind.SCALAR_DOUBLE, 1, "127.0.0.1", {"EGU": "V"})
        assert store.catalog.aliases() == {"VOLTS": adc.id}
        assert store.catalog.open_outages() == [Outage(adc.id, at(700), None, "paused")]
        assert store.catalog.drops() == {(adc.id, "out_of_order"): 3}
        assert store.catalog.reductions([adc.id]) == {adc.id: Reduction("mean_60", at(-60))}
        assert store.catalog.alive() == at(701)
