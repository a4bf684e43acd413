from hypothesis import given
from hypothesis import strategies as st

from records import Ai, Ao, Bo, Ioc, Mbbi, Stringout, Waveform
from records.types import RECORD_TYPES
from tests.support.side_by_side import Peer, base


def reloaded(text, folder):
    (folder / "dump.db").write_text(text)
    ioc = Ioc()
    ioc.load(folder / "dump.db")
    return ioc


def test_a_python_ioc_loads_in_base_and_here(tmp_path):
    ioc = Ioc("X")
    group = ioc.group("T:")
    reading = group.add(Ai, "ai", 'Say "°C" $(or) \\', EGU="V", HIGH=0.1, HSV="MINOR", archive=True)
    group.add(Ao, "ao", write=print, VAL=0, FLNK=reading, autosave=True)
    group.add(Bo, "bo", DTYP="mine", OUT="@port 1", states=("Off", "On"), VAL=1)
    group.add(Mbbi, "mbbi", states=("a", "b"), VAL="b")
    group.add(Waveform, "wave", FTVL="SHORT", NELM=5, VAL=[1, 2])
    for rtyp, kind in RECORD_TYPES.items():
        if rtyp != "motor":
            ioc.create(kind, f"every:{rtyp}")
    ioc.alias(reading, "T:other")
    text = ioc.dump_db()
    again = reloaded(text, tmp_path)
    again.initialize()
    assert list(again.records) == list(ioc.records)
    assert again["T:ai"].info == {"archive": "monitor"}
    (tmp_path / "st.cmd").write_text("dbLoadRecords dump.db\niocInit\n")
    with base(tmp_path, "st.cmd") as process, Peer(process.port) as peer:
        expected = {
            "T:other.HIGH": 0.1, "T:ai.HSV": 1, "T:ao.FLNK": "T:ai", "T:ao.UDF": 0, "T:bo": 1, "T:bo.ONAM": "On",
            "T:mbbi": 1, "T:wave.NELM": 5, "T:ai.DESC": 'Say "°C" $ (or) \\'.encode().decode("latin-1"),
            "IOC:X:HEARTBEAT.NAME": "IOC:X:HEARTBEAT",
        }  # fmt: skip
        assert {name: peer.get(name) for name in expected} == expected
        assert "ERROR" not in process.log.read_text()


@given(
    st.text(st.characters(codec="utf-8", exclude_characters="\0$"), max_size=9), st.floats(allow_nan=False)
)
def test_any_value_survives(tmp_path, text, number):
    ioc = Ioc()
    ioc.group().add(Stringout, "s", VAL=text, info={"note": text})
    ioc.group().add(Ao, "a", HOPR=number)
    again = reloaded(ioc.dump_db(), tmp_path)
    assert (again["s"].VAL, again["s"].info["note"], again["a"].HOPR) == (text, text, number)
