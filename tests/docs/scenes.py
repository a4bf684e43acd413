"""Examples that need more than their language tells: something to go before or after, or a reader of their own.

A scene is chosen by its page and by some words of its block. It gets the terminal and the block's text.
"""

import asyncio
import json
import re
import socket
import textwrap

import aiohttp

from archiver.pvlist import read_pv_list
from iocs.bpm.project import read_project
from tests.docs.formats import read_database, read_toml
from tests.docs.pages import steps
from tests.support.clickhouse import running_servers
from tests.support.network import free_port
from tests.support.waiting import wait_for

SCENES = {}


def scene(page, words):
    return lambda function: SCENES.setdefault((page, words), function)


def in_a_loop(text, before=""):
    """A fragment with `await`, as a script."""
    return (
        f"import asyncio\n{before}\nasync def main():\n{textwrap.indent(text, '    ')}\nasyncio.run(main())\n"
    )


def dialogue(text):
    """Each request after →, with its reply after ←."""
    pairs = re.findall(r"→ (.*)\n← ([^→]*)", text)
    assert len(pairs) == text.count("→") == text.count("←") > 0
    return pairs


# The README, and writing an IOC.


@scene("README.md", "caput SIM:TEL1:VAC1:LEAK 1")
def first_steps(terminal, text):
    terminal.type(text)
    terminal.facility.expect("TEL1:PERMIT", equals=0, within=60)
    terminal.facility.put("SIM:TEL1:VAC1:LEAK", 0)  # for the pages that follow
    terminal.run("caput -c -w 10 TEL1:RESET 1 >/dev/null; caget -t TEL1:PERMIT", "Permitted")
    terminal.run("caput ALARM:TELV:ACK 1 >/dev/null; caget -t ALARM:TELV:SEVR", "OK")


@scene("README.md", "ioc.run()")
def first_ioc(terminal, text):
    terminal.start(terminal.script(text))
    terminal.run("caput LAB:PS1:I_SP 16")
    terminal.run("caget -t LAB:PS1:I_RB LAB:PS1:I_RB.SEVR", "16 MINOR")


@scene("writing-an-ioc.md", "async def ask")
def supply_ioc(terminal, text):
    terminal.save("supply_ioc.py", text)  # the block after it runs it


@scene("writing-an-ioc.md", "def setup(ioc)")
def device_support(terminal, text):
    terminal.save("support.py", text)


@scene("writing-an-ioc.md", 'field(DTYP, "File")')
def supported_database(terminal, text):
    terminal.save("site.db", text)
    read_database(terminal.folder / "site.db")


@scene("extending.md", "class Peak")
def own_record_type(terminal, text):
    terminal.save("peak.py", text)


# Records and Channel Access.


@scene("records.md", "def moments")
def subroutine(terminal, text):
    before = "from records import ASub, Ioc\nioc = Ioc()\n"
    after = """ioc.group().add(ASub, "M", SNAM="moments", NOA=2, INPA="[1, 5]", PINI="YES")\nioc.run()"""
    terminal.start(terminal.script(before + text + after))
    terminal.run("caget -t M.VALA M.VALB", "3 2")


@scene("channel-access.md", "ioc.add_pvgroup")
def pvgroup(terminal, text):
    before = "from caproto.server import PVGroup, pvproperty\nfrom records import Ioc\n"
    oven = "class Oven(PVGroup):\n    TEMP = pvproperty(value=21.5)\n"
    terminal.start(terminal.script(before + oven + text))
    terminal.run("caget -t LAB:OVEN:TEMP", "21.5")


@scene("channel-access.md", "pv.subscribe(")
def client(terminal, text):
    assert "sleep(60)" in text
    terminal.run(terminal.script(in_a_loop(text.replace("sleep(60)", "sleep(1)"))), "True Permitted…")


@scene("channel-access.md", "Feed(store)")
def bursts(terminal, text):
    before = "from records.ca import Client, Feed\nnames = ['TEL1:VAC1:PRES', 'TEL2:VAC1:PRES']"
    body = f"async with Client() as client:\n{textwrap.indent(text, '    ')}    await asyncio.Future()"
    terminal.start(terminal.script(in_a_loop(body, before)), "…[…]…")


@scene("database-files.md", "is not an integer")
def database_error(terminal, text):
    stand_in = terminal.folder / "psu.template"
    hidden = stand_in.rename(terminal.folder / "hidden")  # the working folder is searched first
    terminal.save("db/psu.template", "\n" * 10 + 'record(ai, "LAB:PS2:I") {\n    field(PREC, "1.5")\n}\n')
    terminal.save("db/lab.substitutions", "\n\nfile psu.template {\n    { N=2 }\n}\n")
    terminal.save("st.cmd", "\n" * 6 + 'dbLoadTemplate("db/lab.substitutions")\n')
    terminal.run("iocsuite ioc st.cmd --dump-db", text)
    hidden.rename(stand_in)


@scene("operations.md", '"old": ')
def put_log(terminal, text):
    terminal.run("iocsuite ioc -m P=X: -d site.db --put-log puts.log")
    terminal.run("caput -c -w 10 X:PS1:I_SP 4.5")
    written = wait_for(lambda: (terminal.folder / "puts.log").read_text(), 60)
    shown, logged = json.loads(text), json.loads(written.splitlines()[0])
    assert list(logged) == list(shown)
    assert all(
        str(logged[key]) == str(shown[key]) for key in ("pv", "old", "new", "format")
    )  # caput sends text


# The archiver.


@scene("archiver.md", "MONITOR or SCAN")
def pv_list(terminal, text):
    terminal.save("list.txt", text)
    assert list(read_pv_list(terminal.folder / "list.txt")) == re.findall(r"(?m)^[^#\s]+", text)


@scene("archiver-store.md", "def extend(")
def extension(terminal, text):
    port = free_port()
    assert "ArchiverConfig()" in text  # whose default port a test must not take
    text = text.replace("ArchiverConfig()", f"ArchiverConfig(port={port})").replace("iocsuite-data", "data")
    terminal.start(terminal.script(text))
    terminal.run(f"curl http://127.0.0.1:{port}/count", "1")


@scene("clickhouse.md", "iocsuite archiver migrate")
def cluster(terminal, text):
    (
        terminal.folder / "iocsuite-data"
    ).unlink()  # an archive of one PV is quicker to move than the facility's
    terminal.run("curl -o old.json http://127.0.0.1:17665/retrieval/data/getData.json?pv=TEL2:VAC1:PRES")
    terminal.run("iocsuite archiver import old.json")
    servers = terminal.until_the_end(running_servers(terminal.folder / "shards"))
    terminal.stand_ins |= {f"ch{n}": f"127.0.0.1:{shard.port}" for n, shard in enumerate(servers.shards, 1)}
    terminal.type(text)


@scene("clickhouse.md", "FROM site.catalog")
def sql(terminal, text):
    replies = []
    for number, query in enumerate(text.splitlines()):
        terminal.save(f"{number}.sql", query)
        replies.append(terminal.run(f"curl --data-binary @{number}.sql http://ch1/"))
    assert replies[0].strip().isdigit()


@scene("shots.md", "$ iocsuite shots bursts")
def burst_search(terminal, text):
    terminal.facility.put("SIM:LI:BURST", 1)
    for command, shown in steps("console", text):
        terminal.run(command, re.sub(r"(?<!\S)\d\S*", "…", shown))  # its numbers differ from run to run


@scene("shots.md", "archive.shot(1200)")
def stored_shots(terminal, text):
    terminal.facility.put("LI:GUN:RATE_SP", 1000)
    terminal.facility.expect("LI:BPM:EVENT", above=1200, within=60)
    terminal.facility.put("LI:GUN:RATE_SP", 10)
    terminal.run(terminal.script(text))


# The facility.


@scene("facility.md", "did you mean channels?")
def misspelt_key(terminal, text):
    terminal.save("facility.toml", "[telv.nodes.TEL2]\nchanels = 5\n")
    terminal.run("iocsuite env --facility facility.toml", text)


@scene("site.md", "[facility.hosts]")
def hosts(terminal, text):
    terminal.save("facility.toml", text)  # for the blocks after it
    read_toml(terminal.folder / "facility.toml")


@scene("drills.md", "def test_")
def users_test(terminal, text):
    terminal.save("test_example.py", text)
    terminal.save("pytest.ini", "")
    terminal.run("export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTEST_PLUGINS=iocsuite.pytest_plugin")
    terminal.run("python -m pytest -q --basetemp pytest test_example.py", "…1 passed in…")


@scene("bpm.md", "<project>")
def project_file(terminal, text):
    terminal.save("example.prj", text)
    assert read_project(terminal.folder / "example.prj").bpms == ["H0_1"]


@scene("madoca.md", "from iocsuite.madoca import")
def message(terminal, text):
    terminal.run(terminal.script(text), "True …A")


@scene("snapshots.md", "plan_restore(")
def restore_from_python(terminal, text):
    terminal.run(terminal.script(text), "{}")


@scene("mcu.md", "→ ")
def motor_protocol(terminal, text):
    address = "127.0.0.1", terminal.facility.device_port("mcu.MCU03")
    with socket.create_connection(address, 60) as unit, unit.makefile("rw", buffering=1) as lines:

        def ask(request):
            print(request, file=lines, flush=True)
            return lines.readline()

        for request, reply in dialogue(text):
            until_equal(lambda request=request: ask(request), reply)


@scene("console.md", "→ ")
def websocket(terminal, text):
    def timeless(message):
        return message | {key: 0 for key in ("seconds", "nanos") if key in message}

    async def talk():
        url = f"ws://127.0.0.1:{terminal.facility.web_port}/pvws/pv"
        async with aiohttp.ClientSession() as session, session.ws_connect(url) as ws:
            replies = []
            for request, _ in dialogue(text):
                await ws.send_str(request)
                replies.append(timeless(await ws.receive_json(timeout=60)))
            return replies

    until_equal(lambda: asyncio.run(talk()), [timeless(json.loads(reply)) for _, reply in dialogue(text)])


def until_equal(ask, shown):
    wait_for(
        ask,
        60,
        check=lambda given: given == shown,
        explain=lambda given: f"expected {shown!r}, got {given!r}",
    )
