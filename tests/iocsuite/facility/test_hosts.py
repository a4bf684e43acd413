import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocsuite.facility.file import Facility
from iocsuite.facility.screens import phoebus_settings
from iocsuite.facility.site import Site
from iocsuite.supervisor.host_plan import plan_hosts, plan_ports
from iocsuite.userio.errors import UserError

A, B = "192.0.2.1", "192.0.2.2"


def facility(tmp_path, *hosts, **tables):
    placed = {name: {"address": host[0], "runs": host[1:]} for name, host in zip("ab", hosts, strict=False)}
    tables = {"facility": {"hosts": placed}, "telv": {"nodes": {"T": {}}}, "archiver": {}, **tables}
    return Facility(tables, "f.toml", tmp_path)


@pytest.mark.parametrize(
    ("hosts", "complaint"),
    [
        ([(A, "telv")], "no host runs archiver"),
        ([(A, "telv", "archiver"), (B, "telv")], "a and b both run telv"),
        ([(A, "telv"), (A, "archiver")], f"a and b both have the address {A}"),
        ([(A, "tevl", "archiver")], "did you mean telv?"),
        ([(A, "telv"), ("127.0.0.2", "archiver")], "cannot be reached"),
        ([("0.0.0.0", "telv", "archiver")], "hosts.a.address: expected the address of one interface"),
    ],
)
def test_a_wrong_placement_is_named(tmp_path, hosts, complaint):
    with pytest.raises(UserError, match=r"f\.toml: facility\.hosts") as caught:
        facility(tmp_path, *hosts).check()
    assert complaint in str(caught.value)


def test_a_file_with_hosts_runs_only_as_one_of_them(tmp_path):
    placed = facility(tmp_path, (A, "telv", "archiver"))
    for host, complaint in ((None, "--host"), ("c", "has no host 'c'")):
        with pytest.raises(UserError, match=complaint):
            placed.check_host(host)


def test_clients_are_told_of_every_host(tmp_path):
    site = Site(facility(tmp_path, (A, "telv"), (B, "archiver")), tmp_path, ("telv", "archiver"))
    assert site.client_environment()["EPICS_CA_ADDR_LIST"] == f"{A} {B}"
    settings = phoebus_settings(site, tmp_path)
    assert f"addr_list={A} {B}\n" in settings and f"pbraw://{B}:17665/" in settings


def test_hosts_agree_on_every_socket_of_the_built_in_facility(tmp_path):
    whole = Facility.read(None)
    others = [name for name in whole.names if name != "bpm"]
    whole.override(
        "facility",
        "hosts",
        {"a": {"address": A, "runs": ["simulator", *others]}, "b": {"address": B, "runs": ["bpm"]}},
    )
    site = Site(whole.check(), tmp_path, ("telv",), host="b")
    assert "TEL2:PERMIT" in plan_hosts(site)["telv"]
    plan = json.loads((tmp_path / "plan.json").read_text())["addresses"]
    assert [device for device, (host, _) in plan.items() if host == B] == ["bpm.ring"]
    assert site.address("telv.TEL2") == (A, 20495)  # hosts with different releases must agree too
    assert [path.name for path in tmp_path.iterdir()] == ["plan.json"]


def test_a_simulated_device_needs_a_host_with_the_simulator(tmp_path):
    site = Site(facility(tmp_path, (A, "telv", "archiver")).check(), tmp_path, ("telv",), host="a")
    with pytest.raises(UserError, match=r"telv\.T has no address, and no host runs the simulator"):
        plan_hosts(site)


@given(st.lists(st.text(max_size=4), max_size=200))
def test_each_device_gets_its_own_port_whatever_the_order(names):
    ports = plan_ports(names, 5000)
    assert ports == plan_ports(reversed(names), 5000) and ports.keys() == set(names)
    assert len(set(ports.values())) == len(ports) and set(ports.values()) <= set(range(5000, 6000))


def test_a_private_facility_keeps_to_loopback(tmp_path):
    placed = facility(tmp_path, (A, "telv", "archiver"), archiver={"interface": "0.0.0.0"})
    placed.override("facility", "search", [B])
    placed.confine()
    site = Site(placed.check(), tmp_path, ("telv", "archiver"), private=True)
    lists = {value for name, value in site.server_environment().items() if name.endswith("ADDR_LIST")}
    assert lists == {"127.0.0.1", "NO"} and placed.config("archiver").interface == "127.0.0.1"
    with pytest.raises(UserError, match="keeps to loopback"):
        site.address("telv.T", (A, 4520))
