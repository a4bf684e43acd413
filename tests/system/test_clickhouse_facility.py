"""A facility whose archive is in ClickHouse, through the loss of the servers and of the archiver."""

import json
import time
import urllib.request

from archiver.shots import ShotArchive
from iocsuite.facility.file import builtin_text
from tests.support.clickhouse import running_servers, shares_servers
from tests.support.facility import running_facility
from tests.support.waiting import wait_for


@shares_servers
def test_samples_and_shots_arrive_once_after_an_outage_and_a_kill(tmp_path):
    def get(path):
        with urllib.request.urlopen(f"http://127.0.0.1:{facility.http_port}{path}", timeout=60) as reply:
            return reply.read().decode()

    def commit_age():
        (line,) = (each for each in get("/metrics").splitlines() if each.startswith("archiver_commit_age"))
        return float(line.split()[1])

    def set_rate(rate):
        facility.put("LI:GUN:RATE_SP", rate)
        later = time.time() + 2  # by when the archiver has heard of it
        wait_for(lambda: time.time() - commit_age() > later, 60)

    def rates():
        (reply,) = json.loads(get("/retrieval/data/getData.json?pv=LI:GUN:RATE_SP"))
        return [sample["val"] for sample in reply["data"]]

    with running_servers(tmp_path / "servers") as servers:
        url, file = servers.new_url(), tmp_path / "facility.toml"
        file.write_text(builtin_text().replace("\n[archiver]\n", f'\n[archiver]\nstore = "{url}"\n'))
        archive = ShotArchive(tmp_path, url)
        with running_facility(tmp_path / "data", only="bpm,archiver", file=file) as facility:
            wait_for(lambda: archive.summary().shots, 60)
            with servers.without(0, 1):
                set_rate(21)
                assert facility.get("ARCH:WRITE_FAULT") == 1
                facility.kill("archiver")
                set_rate(22)
                event = int(facility.get("LI:BPM:EVENT"))
            wait_for(lambda: "archiver_write_fault 0" in get("/metrics"), 60)
            assert rates()[-2:] == [21, 22] and rates().count(21) == 1
            wait_for(lambda: json.loads(get("/shots/summary"))["last_event"] >= event, 60)
        summary = archive.summary()
        assert (summary.shots, summary.gaps) == (summary.last_event - summary.first_event + 1, 0)
    assert not list((tmp_path / "data" / "archive").glob("*.sqlite"))
