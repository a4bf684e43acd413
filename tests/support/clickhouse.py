"""ClickHouse servers on loopback: Debian's, and a current engine from chdb behind the same HTTP interface."""

import contextlib
import importlib.util
import itertools
import os
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.support.network import free_port
from tests.support.waiting import wait_for

_CONFIG = """<yandex>
  <logger><level>warning</level><log>{folder}/server.log</log></logger>
  <listen_host>127.0.0.1</listen_host>
  <http_port>{port}</http_port>
  <path>{folder}/</path>
  <tmp_path>{folder}/tmp/</tmp_path>
  <users_config>{folder}/users.xml</users_config>
  <timezone>UTC</timezone>
  <mark_cache_size>268435456</mark_cache_size>
  <compression><case><method>zstd</method></case></compression>{more}
</yandex>"""
_TLS = """
  <https_port>{port}</https_port>
  <openSSL><server>
    <certificateFile>{folder}/server.pem</certificateFile><privateKeyFile>{folder}/server.key</privateKeyFile>
    <verificationMode>none</verificationMode>
  </server></openSSL>"""
_USERS = """<yandex>
  <profiles><default><max_threads>2</max_threads><background_pool_size>16</background_pool_size></default></profiles>
  <users>
    <default>{access}<password></password></default>
    <operator>{access}<password>p@ss:w/rd</password></operator>
  </users>
  <quotas><default></default></quotas>
</yandex>""".format(
    access="<networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota>"
)
_numbers = itertools.count()

shares_servers = pytest.mark.xdist_group("clickhouse")
_ENGINES = [pytest.param(name, marks=shares_servers) for name in ("clickhouse", "chdb")]
on_every_store = pytest.mark.parametrize("engine", ["sqlite", *_ENGINES])
on_both_engines = pytest.mark.parametrize("engine", _ENGINES)
on_two_shards = pytest.mark.parametrize("engine", _ENGINES[:1])


def server_program():
    return shutil.which("clickhouse-server", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not installed")


class Shard:
    """It keeps its port and its data when it is stopped and started again."""

    def __init__(self, folder, engine, more=""):
        self.folder, self.port, self.process = Path(folder), free_port(), None
        self.folder.mkdir(parents=True)
        self._command = [
            sys.executable,
            str(Path(__file__).with_name("chdb_server.py")),
            folder,
            str(self.port),
        ]
        if engine == "server":
            (self.folder / "config.xml").write_text(_CONFIG.format(folder=folder, port=self.port, more=more))
            (self.folder / "users.xml").write_text(_USERS)
            self._command = [server_program(), f"--config-file={folder}/config.xml"]

    def start(self):
        if self.process is None:
            with (self.folder / "output").open("ab") as output:
                self.process = subprocess.Popen(self._command, cwd=self.folder, stdout=output, stderr=output)

    def wait(self):
        def answers():
            assert self.process.poll() is None, (self.folder / "output").read_text()
            with contextlib.suppress(OSError):
                return self.sql("SELECT 1")

        wait_for(answers, 120)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def sql(self, statement, database="default"):
        """The reply as text."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            f"http://127.0.0.1:{self.port}/?database={database}", statement.encode(), 60
        ) as reply:
            return reply.read().decode().strip()


class Servers:
    def __init__(self, shards):
        self.shards = shards

    def start(self):
        for shard in self.shards:
            shard.start()
        for shard in self.shards:
            shard.wait()

    def new_url(self):
        """That of an archive which does not exist yet."""
        return (
            f"clickhouse://{','.join(f'127.0.0.1:{each.port}' for each in self.shards)}/test_{next(_numbers)}"
        )

    def sql(self, url, statement):
        """Each shard's reply."""
        return [shard.sql(statement, url.rpartition("/")[2]) for shard in self.shards]

    @contextlib.contextmanager
    def without(self, *numbers):
        for number in numbers:
            self.shards[number].kill()
        try:
            yield
        finally:
            self.start()


@contextlib.contextmanager
def running_servers(folder, engine="server"):
    """Two shards of `clickhouse-server`, or one of "chdb"."""
    if engine == "server":
        need(server_program(), "clickhouse-server (apt-get install clickhouse-server)")
    else:
        need(importlib.util.find_spec("chdb"), "chdb (pip install chdb)")
    servers = Servers([Shard(f"{folder}/shard{n}", engine) for n in range(2 if engine == "server" else 1)])
    try:
        servers.start()
        yield servers
    finally:
        for shard in servers.shards:
            shard.kill()


@contextlib.contextmanager
def running_with_tls(folder):
    """One shard, and its TLS port. Its certificate is for 127.0.0.1, from the authority in `folder`/ca.pem."""
    need(server_program(), "clickhouse-server (apt-get install clickhouse-server)")
    need(shutil.which("openssl"), "openssl")
    for name, more in (
        ("ca", "-addext keyUsage=keyCertSign"),
        (
            "server",
            "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        ),
    ):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        command = f"openssl req -x509 {key} -subj /CN={name} -out {name}.pem {more}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    port = free_port()
    shard = Shard(f"{folder}/shard", "server", _TLS.format(folder=folder, port=port))
    try:
        Servers([shard]).start()
        yield shard, port
    finally:
        shard.kill()
