import pytest

from iocs.udc.image import Image
from iocs.udc.interlocks import Interlocks
from iocsuite.facility.file import Facility
from iocsuite.userio.errors import UserError
from tests.support.message_tree import Rig, builtin_table


class Guarded(Rig):
    def __init__(self):
        self.logic = None
        super().__init__()
        self.logic = Interlocks(self.config, self.images)
        self.open_stopper()
        assert self.logic.ok

    def sweep(self):
        super().sweep()
        if self.logic is not None:
            self.logic.check(self.now)


FAULTS = {
    "PS07 unstable": lambda rig: (rig.boards["PS07"].converter, "unstable"),
    "CAV2 unstable": lambda rig: (rig.boards["CAV2"].converter, "unstable"),
    "BCM1 MUX2:CH5 over 200 nA": lambda rig: (rig.tree.beam, "spilling"),
    "DRV2 silent": lambda rig: (rig.tree.port("DRV2"), "cut"),
    "VAC4 silent": lambda rig: (rig.tree.port("VAC4"), "babbling"),
    "No station answers": lambda rig: (rig.tree.brancher, "cut"),
}


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_latches_until_it_is_cleared_and_reset(text):
    rig = Guarded()
    setattr(*FAULTS[text](rig), True)
    rig.until(lambda: not rig.logic.ok, 2)
    assert rig.logic.first == text and not rig.logic.reset()
    setattr(*FAULTS[text](rig), False)
    rig.until(lambda: not rig.logic.fault, 2)
    assert rig.logic.first == text and not rig.logic.ok
    assert rig.logic.reset() and rig.logic.ok


def test_the_cause_is_named_and_not_its_effects():
    rig = Guarded()
    rig.boards["COOL1"].loop.blocked = True
    rig.run(1)
    assert rig.logic.first == "COOL1 C1 flow low"
    latched = {name: each.latched for name, each in rig.logic.members.items() if each.latched}
    assert latched == {
        "SERVICES": rig.logic.first,
        "MAGNETS": "PS01 External",
        "STOPPER": "STOPPER relay tripped",
    }


def test_a_saturated_amplifier_cannot_hide_a_loss():
    rig = Guarded()
    rig.put("BCM1:MUX2:GAIN_SP", 3)
    rig.run(0.2)
    assert rig.logic.ok
    rig.tree.beam.intensity, rig.tree.beam.spilling = 500, True
    rig.run(0.2)
    assert rig.logic.first == "BCM1 MUX2:CH5 overrange"


def test_an_outage_within_the_limit_or_a_noisy_line_is_no_fault():
    rig = Guarded()
    rig.tree.brancher.cut = True
    rig.run(0.9)
    rig.tree.brancher.cut = False
    rig.run(0.1)
    rig.tree.brancher.bit_error_rate, rig.tree.brancher.frame_loss = 50e-6, 0.05
    rig.run(3)
    assert rig.logic.ok and rig.communicator.damaged > 20


@pytest.mark.parametrize(("pause", "first"), [(1.5, ""), (2.5, "The interlocks went unchecked")])
def test_a_pause_of_the_ioc_latches_once_it_outlasts_the_permit(pause, first):
    rig = Guarded()
    rig.now += pause
    rig.run(0.2)
    assert rig.logic.first == first and rig.logic.reset()


def test_nothing_is_permitted_or_latched_before_first_contact():
    rig = Rig()
    logic = Interlocks(rig.config, rig.images | {"PS05": Image(rig.images["PS05"].layout)})
    logic.check(rig.now)
    assert not logic.ok and not logic.first
    rig.run(3.1)
    logic.check(rig.now)
    assert logic.first == "PS05 silent"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("stations.PS02.number", 1, "stations.PS02: PS01 has number 1 too"),
        ("stations.PS02.number", 255, "udc.stations.PS02.number: expected less than or equal to 254"),
        ("stations.PS02.type", "magnet", "expected one of supply, voltage"),
        ("stations.PS02.initial", 501, "expected initial between -500 and 500"),
        ("stations.PS02.wired_to", ["PS01"], "'PS01' is not a cooling or vacuum station"),
        ("stations.PS02.slits", [], "a supply station has no key slits"),
        ("stations.X", {"number": 99, "type": "vacuum"}, "at most 50 items"),
        ("stations.STOPPER", {"number": 99, "type": "vacuum"}, "one station of type stopper"),
        ("interlocks.MAGNETS.stations", ["PS*", "QF*"], "no station matches 'QF*'"),
        ("interlocks.MAGNETS.stations", ["*"], "BCM1 has nothing that 'stable' can check"),
        ("interlocks.MAGNETS.limit", 3, "signals and limit go with"),
        ("interlocks.LOSSES.signals", ["MUX1:CH1", "MUX5:*"], "no measurement matches 'MUX5:*'"),
        ("stale_after", 0.1, "udc.stale_after: expected greater than or equal to 0.3"),
    ],
)
def test_mistakes_in_the_facility_file_are_named(path, value, message, tmp_path):
    table = inner = builtin_table()
    *parents, key = path.split(".")
    for parent in parents:
        inner = inner[parent]
    inner[key] = value
    with pytest.raises(UserError) as error:
        Facility({"udc": table}, "f.toml", tmp_path).check()
    assert message in str(error.value)
