"""Scripts with which the random operator once broke a rule."""

from iocsuite.subsystems.rf.rules import RfRules
from iocsuite.testing import replay


def test_an_off_to_a_lost_crate_ends_while_a_lost_permit_presses_its_own():
    assert replay(RfRules, "put SITE:PERMIT 0\nedit 1\nwait 1.5\nput RF:U01:RF_OFF 1", 406)
