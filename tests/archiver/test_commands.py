"""import, export, check and backup."""

import csv
import io
import json
import os
from pathlib import Path

import pyarrow.parquet
import pytest
from typer.testing import CliRunner

from archiver.config import ArchiverConfig
from archiver.formats import raw
from archiver.retrieval.query import Reply
from iocsuite.commands.archiver import app
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from iocsuite.subsystems.archiver import process
from iocsuite.userio.errors import UserError
from tests.archiver.helpers import DOUBLE, T0, ramp, raw_samples, serve
from tests.archiver.test_store import flip_a_bit

SAMPLES = os.environ.get("IOCSUITE_SAMPLES")
needs_samples = pytest.mark.skipif(not SAMPLES, reason="IOCSUITE_SAMPLES names no folder of appliance files")
EVER = {"from_": "1990-01-01", "to": "2100-01-01"}


@pytest.fixture
def command(tmp_path):
    def run(name, *arguments, data=tmp_path / "data"):
        result = CliRunner().invoke(app, [name, "--data", str(data), *map(str, arguments)])
        assert result.exception is None or isinstance(result.exception, UserError), result.exception
        return result

    return run


def appliance_file(path, name, series):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(raw.encode([Reply(name, DOUBLE, 1, {}, iter([series]), T0)])))
    return path


def exported(result):
    return [(row["pv"], float(row["value"])) for row in csv.DictReader(io.StringIO(result.stdout))]


def test_a_folder_goes_in_once_and_comes_out_as_csv_and_parquet(command, tmp_path):
    for tier, name, series in [
        ("lts", "A:X", ramp(6)),
        ("mts", "A:X", ramp(6, 4)),
        ("lts", "A:Y", ramp(1, 50)),
    ]:
        appliance_file(tmp_path / "aa" / tier / "A" / f"{name[2]}:2025.pb", name, series)
    assert command("import", tmp_path / "aa").stdout == "3 files, 2 PVs: 11 samples added, 2 already there\n"
    before = (tmp_path / "data/archive/archive.sqlite").read_bytes()
    assert command("import", tmp_path / "aa").stdout == "3 files, 2 PVs: 0 samples added, 13 already there\n"
    assert (tmp_path / "data/archive/archive.sqlite").read_bytes() == before

    assert exported(command("export", "A:*", "--from", "2025-01-01T00:00:08.5Z")) == [
        ("A:X", 8),
        ("A:X", 9),
        ("A:Y", 50),
    ]
    assert exported(command("export", "max_5(A:?)")) == [
        ("max_5(A:X)", 4),
        ("max_5(A:X)", 9),
        ("max_5(A:Y)", 50),
    ]
    command("export", "A:X", "--to", "2025-01-01T00:00:01Z", "-o", tmp_path / "x.parquet")
    assert pyarrow.parquet.read_table(tmp_path / "x.parquet", use_threads=False)["value"].to_pylist() == [
        0,
        1,
    ]
    for arguments, cause in [
        (["B:*"], "no PV in the archive matches"),
        (["maen_5(A:X)"], "no operator 'maen_5'"),
        (["A:X", "--from", "soon"], "cannot read the time"),
        (["A:X", "-o", tmp_path / "no" / "x.csv"], "No such file"),
    ]:
        assert cause in str(command("export", *arguments).exception)


def test_bad_files_are_named_and_good_samples_kept(command, tmp_path):
    good = appliance_file(tmp_path / "cut.pb", "A:X", ramp(5))
    lines = good.read_bytes().split(b"\n")
    good.write_bytes(b"\n".join([*lines[:2], b"\xff\xff", *lines[3:5], lines[5][:-3]]))
    (tmp_path / "notes.json").write_text('[{"meta": {"name": "B"}, "data": [{"millis": 1, "val": 2}]}]')
    (tmp_path / "deep.json").write_text("[" * 100_000)
    (tmp_path / "pva.pb").write_bytes(bytes.fromhex("08 0E 12 01 58 18 E9 0F 0A"))
    result = command("import", tmp_path)
    assert [line.removeprefix(f"{tmp_path}/") for line in result.stderr.splitlines()] == [
        "cut.pb: line 3: skipped a damaged sample",
        "cut.pb: line 6: skipped a damaged sample",
        "deep.json: the JSON is nested too deeply",
        "notes.json: entry 1 is not a reply to getData.json: it lacks 'secs'",
        "pva.pb: line 1: payload type 14 is not one of Channel Access's",
    ]
    assert "5 problems" in str(result.exception)
    assert exported(command("export", "*")) == [("A:X", 0), ("A:X", 2), ("A:X", 3)]
    assert "no such file" in str(command("import", tmp_path / "missing.pb").exception)


def test_check_names_a_damaged_chunk_and_a_backup_still_has_it(command, tmp_path, small_chunks):
    assert "there is no archive" in str(command("check").exception)
    command("import", appliance_file(tmp_path / "x.pb", "A:X", ramp(24)))
    assert command("check").stdout == "ok: 1 PV, no damage\n"
    command("backup", tmp_path / "copy")
    flip_a_bit(tmp_path / "data", "content", 2)
    result = command("check")
    assert (
        result.stdout
        == "A:X from 2025-01-01T00:00:08.000Z to 2025-01-01T00:00:15.000Z: the checksum does not match\n"
    )
    assert "1 problem" in str(result.exception)
    result = command("export", "A:X")
    assert len(exported(result)) == 16 and "left out" in str(result.exception)
    assert len(exported(command("export", "A:X", data=tmp_path / "copy"))) == 24


def as_the_client_reads(body):
    from epicsarchiver.retrieval.pb import parse_pb_data

    return sorted(
        (each.timestamp_ns, each.pv, repr(each.val), each.severity, each.status, each.field_values_dict)
        for each in parse_pb_data(body)[1]
    )


@needs_samples
async def test_real_appliance_files_come_back_unchanged(command, tmp_path, ca_port):
    folder = Path(SAMPLES) / "archive"
    files = [path for path in folder.iterdir() if path.suffix in (".pb", ".raw")]
    assert len(files) >= 7 and command("import", folder).exception is None
    assert " 0 samples added" in command("import", folder).stdout
    async with serve(tmp_path / "data") as web:
        for path in files:
            # That client strips lines, so an untouched status of 9 would reach it as 10.
            theirs = as_the_client_reads(path.read_bytes().replace(b"(\t\n", b"(\t@\0\n"))
            assert (
                as_the_client_reads(await web.get("/retrieval/data/getData.raw", pv=theirs[0][1], **EVER))
                == theirs
            )

        (saved,) = json.loads((folder / "enum_event.json").read_text())
        (reply,) = await web.json(
            "/retrieval/data/getData.json", pv=saved["meta"]["name"], fetchLatestMetadata="true"
        )
        assert reply["data"] == saved["data"] and reply["meta"]["ENUM_4"] == "User"

        without, with_band = (
            as_the_client_reads((folder / n).read_bytes()) for n in ("sig1-wo-adel.pb", "sig2-w-adel.pb")
        )
        body = await web.get("/retrieval/data/getData.raw", pv=f"deadBand_2.0({without[0][1]})", **EVER)
        assert [repr(message.val) for _, message in raw_samples(body)] == [each[2] for each in with_band]


def test_a_private_facility_keeps_away_from_a_sites_clickhouse(tmp_path, monkeypatch):
    used = []
    monkeypatch.setattr(process, "run", lambda config, *_, **__: used.append((config.store, config.part)))
    near, far = "clickhouse://127.0.0.1", "clickhouse://127.0.0.1,ch2.invalid"
    for store, private in ((near, True), (far, True), (far, False)):
        site = Site(Facility.read(None), tmp_path, ("archiver",), private=private)
        process.run_archiver(ArchiverConfig(store=store, part="2/2"), site, print)
    assert used == [(near, "2/2"), ("", "1/1"), (far, "2/2")]
