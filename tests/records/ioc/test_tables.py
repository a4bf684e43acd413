"""Record types and st.cmd commands of a user's own."""

import asyncio
from pathlib import Path

import pytest

from records import Ai, DatabaseError, Ioc, Record
from records.ca import ChannelError, Client
from records.fields import DBE_LOG, DBE_VALUE, PP, double, inlink, integer, menu, string
from records.types import RECORD_TYPES


class Peak(Record, rtyp="peak"):
    VAL = double(PP)
    NOW = double()
    INP = inlink()

    def run(self):
        if self.fetch(self.INP, "NOW"):
            self.VAL, self.UDF = max(self.VAL, self.NOW), 0
        self.take_stamp()
        self.post_value(self.commit_alarm() | DBE_VALUE | DBE_LOG)
        self.finish()


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, ca_port):
    monkeypatch.chdir(tmp_path)
    Path("a.db").write_text("record(ao, X) { field(FLNK, P) }\nrecord(peak, P) { field(INP, X) }")


async def test_a_registered_type_loads_links_and_is_served():
    ioc = Ioc()
    ioc.register_record_type(Peak)
    ioc.load("a.db")
    assert 'record(peak, "P")' in ioc.dump_db()
    async with ioc.serving(), Client() as client:
        for value in (3, 7, 5):
            await client.put("X", value)
        assert [(await client.get(name)).value for name in ("P", "P.NOW", "P.RTYP")] == [7, 5, "peak"]


def test_a_type_belongs_to_the_ioc_that_registered_it():
    Ioc().register_record_type(Peak)
    with pytest.raises(DatabaseError, match=r"a\.db:2: record type 'peak' is not supported"):
        Ioc().load("a.db")


def test_a_type_that_cannot_work_is_refused():
    class Unnamed(Ai): ...

    class Valueless(Record, rtyp="valueless"): ...

    class Idle(Record, rtyp="idle"):
        VAL = double()

    causes = {dict: "subclass of Record", Record: "needs a name", Unnamed: "already a record type ai"}
    for kind, cause in (causes | {Valueless: "needs a VAL", Idle: "needs a run method"}).items():
        with pytest.raises(DatabaseError, match=cause):
            Ioc().register_record_type(kind)


def run(line):
    calls, ioc = [], Ioc()

    def port(name, number: int, timeout: float = 1.5, *flags):
        calls.append((name, number, timeout, *flags))
        return 1 / timeout

    ioc.register_command("port", port)
    Path("st.cmd").write_text(f'epicsEnvSet(N, "0x10")\n{line}\n')
    ioc.run_script("st.cmd")
    return calls


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ('port("L 0", $(N))', ("L 0", 16, 1.5)),
        ("port L0 3 2e-1 a b", ("L0", 3, 0.2, "a", "b")),
        ('port("L0", "", "")', ("L0", 0, 1.5)),
        ('afterIocRunning("port L0 1")', ("L0", 1, 1.5)),
    ],
)
def test_a_command_gets_the_words_of_its_line(line, call):
    assert run(line) == [call]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("port L0", r"expected port\(name, number, timeout, \.\.\.\), found 1"),
        ("port L0 1.5", "number: '1.5' is not an integer"),
        ("port $(NONE) 1", "NONE"),
        ("port L0 1 0", "port failed: ZeroDivisionError"),
    ],
)
def test_a_fault_in_a_command_names_its_line(line, cause):
    with pytest.raises(DatabaseError, match=rf"st\.cmd:2: .*{cause}"):
        run(line)


def test_a_command_that_cannot_work_is_refused():
    async def later(): ...

    ioc = Ioc()
    ioc.register_command("mine", lambda: None)
    for name in ("mine", "dbLoadRecords", "iocInit", "exit"):
        with pytest.raises(DatabaseError, match="already a command"):
            ioc.register_command(name, lambda: None)
    with pytest.raises(DatabaseError, match="letters, digits"):
        ioc.register_command("two words", lambda: None)
    with pytest.raises(DatabaseError, match="plain function"):
        ioc.register_command("later", later)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"N": integer(PP)}, "N whose first argument must be a type"),
        ({"S": string(PP, default="hello")}, "S whose first argument must be a size"),
        ({"M": menu("ab", default=9)}, "M that needs a tuple of choices"),
        ({"SCAN": double()}, "cannot declare SCAN"),
        ({"N": double}, r"must call double\(\) to declare N"),
        ({"run": asyncio.sleep}, "needs a plain method as run"),
    ],
)
def test_a_mistake_in_a_type_is_named(body, cause):
    with pytest.raises(DatabaseError, match=cause):
        Ioc().register_record_type(type(Peak)("Bad", (Peak,), dict(body), rtyp="bad"))


def test_a_type_that_fails_to_initialise_names_its_record():
    class Bad(Peak, rtyp="peak"):
        def initialize(self):
            raise KeyError("x")

    ioc = Ioc()
    ioc.register_record_type(Bad)
    ioc.load("a.db")
    with pytest.raises(DatabaseError, match=r"a\.db:2: P: KeyError"):
        ioc.initialize()


async def test_a_value_of_the_wrong_type_fails_only_its_own_read():
    ioc = Ioc()
    ioc.register_record_type(Peak)
    ioc.load("a.db")
    async with ioc.serving(), Client() as client:
        await client.put("X", 3)
        (circuit,) = ioc.server.circuits
        ioc["P"].VAL = "x"
        with pytest.raises(ChannelError):
            await client.get("P")
        assert (await client.get("X")).value == 3 and ioc.server.circuits == {circuit}


@pytest.mark.parametrize("kind", RECORD_TYPES.values())
def test_the_built_in_types_pass_the_same_checks(kind):
    assert Ioc().register_record_type(kind) is kind
