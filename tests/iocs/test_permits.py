"""Permits that another IOC serves, in virtual time."""

import math
from types import SimpleNamespace

import pytest

from iocs.permits import START_SECONDS, Permits
from iocs.subsystem_ioc import SubsystemIoc
from iocsuite.testing import VirtualFacility
from records import Ao, Bo, Ioc, Severity, Status, Stringout


def site(folder):
    ioc = Ioc("SITE")
    pvs = ioc.group("SITE:")
    pvs.add(Bo, "DOOR", "A door", states=("Open", "Shut"), VAL=1, PINI="YES")
    pvs.add(Ao, "FLOW", "Water", VAL=2.5, PINI="YES")
    pvs.add(Stringout, "TEXT", "No number", VAL="yes", PINI="YES")
    return ioc


def watching(*names):
    seen = SimpleNamespace(losses=[])

    def user(folder):
        ioc = SubsystemIoc("USER", folder)
        seen.permits = Permits(ioc, ioc.group("X:"), names, seen.losses.append)
        return ioc

    return VirtualFacility(iocs={"site": site, "user": user}), seen


@pytest.fixture
def permitted():
    facility, seen = watching("SITE:DOOR", "SITE:FLOW")
    with facility:
        facility.until(lambda: facility.get("X:PERMIT"))
        assert (seen.losses, seen.permits.missing) == ([], "")
        yield facility, seen
    assert facility.bugs == []


def test_the_briefest_loss_is_reported(permitted):
    facility, seen = permitted
    facility.send("SITE:DOOR", 0)
    facility.send("SITE:DOOR", 1)
    facility.wait(0.05)
    assert seen.losses == ["the permit SITE:DOOR is 0"]
    assert facility.get("X:PERMIT")


@pytest.mark.parametrize(
    ("reading", "fault"),
    [((0,), "is 0"), ((math.nan,), "is "), ((1, Severity.INVALID, Status.COMM), "is INVALID")],
)
def test_a_permit_must_be_valid_and_not_0(permitted, reading, fault):
    facility, seen = permitted
    facility.record("SITE:FLOW").set(*reading)
    facility.wait(0.05)
    assert seen.permits.missing.startswith(f"the permit SITE:FLOW {fault}")
    assert seen.losses == [seen.permits.lost] and facility.get("X:PERMIT") == 0


def test_a_deadband_hides_neither_a_loss_nor_a_return(permitted):
    facility, seen = permitted
    facility.put("SITE:FLOW.MDEL", 100)
    facility.put("SITE:FLOW", 0)
    facility.until(lambda: seen.losses, 1)
    facility.put("SITE:FLOW", 3)
    facility.until(lambda: facility.get("X:PERMIT"), 1)


@pytest.mark.parametrize(
    ("upset", "seconds", "fault"),
    [
        (lambda facility: facility.kill("site"), 0.1, "is not connected"),
        (lambda facility: facility.suspend("site", 8), 2.6, "does not answer"),
    ],
)
def test_a_server_that_dies_or_hangs(permitted, upset, seconds, fault):
    facility, seen = permitted
    upset(facility)
    facility.wait(seconds)
    assert seen.permits.missing == f"the permit SITE:DOOR {fault}" and seen.losses
    facility.until(lambda: facility.get("X:PERMIT"), 15)


def test_one_that_never_connects_is_missing_at_once_and_lost_after_the_start():
    facility, seen = watching("SITE:DOOR", "NO:SUCH")
    with facility:
        facility.wait(1)
        assert seen.permits.missing == "the permit NO:SUCH is not connected"
        assert (seen.permits.lost, seen.losses) == ("", [])
        facility.wait(START_SECONDS)
        assert seen.losses == [seen.permits.missing]


def test_text_is_no_permit():
    facility, seen = watching("SITE:TEXT")
    with facility:
        facility.until(lambda: seen.losses, 2)
        assert seen.losses == ["the permit SITE:TEXT is not a number"]
