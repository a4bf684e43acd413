import pytest
from typer.testing import CliRunner

from iocs.rf.logfiles import INTL_LOG, RUN_LOG, read_log
from iocsuite.commands.rf import app
from iocsuite.subsystems.rf.plot import draw
from iocsuite.userio.errors import UserError


def rf(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def write(path, kind, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(kind.header + "".join(kind.line(*line) for line in lines))
    return path


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        (1e9 + n, "U01", ["Conditioning", n // 2, 10.0 * n, 1.0, 1e-8, 2e-8, None, 4e-8]) for n in range(4)
    ]
    write(tmp_path / "rf" / RUN_LOG.of_unit("U01", 1e8), RUN_LOG, [])
    return write(tmp_path / "rf" / RUN_LOG.of_unit("U01", 1e9), RUN_LOG, lines)


def test_a_unit_means_its_latest_run(run, tmp_path):
    assert rf("plot", "u1", "--data", tmp_path).strip() == f"{run.stem}.png"
    assert (tmp_path / f"{run.stem}.png").read_bytes().startswith(b"\x89PNG")


def test_what_is_drawn(run):
    power, pressure = draw(list(read_log(run)), "$a_").axes
    assert list(power.lines[0].get_ydata()) == [0, 10, 20, 30]
    assert [line.get_label() for line in power.lines] == ["Klystron", "Trip"]
    assert pressure.get_yscale() == "log" and list(pressure.lines[3].get_ydata()) == [4e-8] * 4


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("run_log/1", "run_log/2", (), r"csv:2: the format 'run_log/2' is unknown"),
        (",10,", ",ten,", (), "csv:3: power_kw is 'ten'"),
        ("time,", "when,", (), "not an RF log"),
        ("41.000Z,U01", "41.000Z,U02", (), "choose one with --unit"),
        ("", "", ("--unit", "7"), "no records of 7"),
        ("", "", ("--column", "nope"), "no column 'nope'"),
        ("", "", ("-o", "x.doc"), "ends in .png"),
    ],
)
def test_bad_input_is_named(run, old, new, options, message):
    run.write_text(run.read_text().replace(old, new))
    with pytest.raises(UserError, match=message):
        rf("plot", run, *options)


def test_a_unit_without_a_dump(run, tmp_path):
    with pytest.raises(UserError, match="no dump of U01"):
        rf("plot", "U01", "--dump", "--data", tmp_path)


def test_trips_of_one_unit(tmp_path):
    cells = ["trip", "CAV1_REFLECTION", "CAV1_VACUUM CAV1_REFLECTION", 17, "Holding", 800.3, *[None] * 5]
    write(tmp_path / "rf" / INTL_LOG.monthly(1e9), INTL_LOG, [(1e9, "U01", cells), (1e9, "U02", cells)])
    _, line = rf("trips", "U02", "--data", tmp_path).splitlines()
    assert " ".join(line.split()) == (
        "2001-09-09 01:46:40 U02 trip Holding 800.3 CAV1_REFLECTION CAV1_VACUUM CAV1_REFLECTION"
    )
