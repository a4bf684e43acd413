"""The interlock's logic against the chassis model, cycle by cycle on a pretended clock."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.cec.protocol import Message, TypeCode
from drivers.cec.simulator.chassis import FACTORY_LIMITS, Chassis
from iocs.telv.logic import ATTEMPTS, CYCLE_SECONDS, REPLY_TIMEOUT, Interlock, combined_status, permits_beam
from iocs.telv.readings import ReadingCheck

READINGS, LIMITS, STATUS, SET_LIMITS, CONTROL = TypeCode


class Rig:
    """The logic, the chassis and the wire between them. It is the logic's listener."""

    def __init__(self, channels=5, flash=FACTORY_LIMITS):
        self.now = 0.0
        self.volts = np.full(5, 2.0)
        self.flash = list(flash)
        self.chassis = Chassis(lambda n, _: np.repeat(self.volts[:, None], n, 1), 0.0, flash, self._burn)
        self.logic = Interlock(channels, self)
        self.lose_request = self.lose_reply = lambda request: False
        self.sent, self.notes, self.outcomes, self.statuses, self.losses = [], [], [], [], []
        self.setpoints, self.readbacks = {}, {}
        self.errors = 0

    def _burn(self, limits):
        self.flash = limits

    def cycles(self, count):
        """The type codes sent in that many cycles."""
        start = len(self.sent)
        for _ in range(count):
            if (request := self.logic.next_request(self.now)) is not None:
                self.sent.append((self.now, request))
                reply = None if self.lose_request(request) else self.chassis.handle(request, self.now)
                if reply is None or self.lose_reply(request):
                    self.now += REPLY_TIMEOUT
                    self.logic.failed("no reply", self.now)
                    continue
                self.logic.replied(reply, self.now + 0.01)
            self.now += CYCLE_SECONDS
        return [request.type_code for _, request in self.sent[start:]]

    def settings(self):
        return [
            (request.first, *request.words) for _, request in self.sent if request.type_code == SET_LIMITS
        ]

    def set(self, element, word):
        self.setpoints[element] = word
        self.logic.set_limit(element, word).when_ended(self.outcomes.append)

    def other_computer_sets(self, element, word):
        assert self.chassis.handle(Message(SET_LIMITS, element, 1, (word,)), self.now)

    def readings(self, words):
        self.words = words

    def limit(self, element, word):
        self.readbacks[element] = word

    def adopted(self, element, word):
        self.setpoints[element] = word

    def status(self, words):
        self.statuses.append((self.now, words))

    def paused(self, seconds):
        pass

    def lost(self, reason):
        self.losses.append(self.now)

    def failed_exchange(self):
        self.errors += 1

    def note(self, text):
        self.notes.append(text)


@pytest.fixture
def rig():
    rig = Rig()
    rig.cycles(3)
    return rig


def test_readings_limits_and_status_take_turns_at_15_hz_so_each_comes_at_5_hz():
    rig = Rig()
    assert rig.cycles(15) == [READINGS, LIMITS, STATUS] * 5
    assert rig.now == pytest.approx(1)
    assert len(rig.statuses) == 5


def test_nothing_more_is_asked_while_a_request_is_active(rig):
    assert rig.logic.next_request(rig.now) is not None
    assert rig.logic.next_request(rig.now + 10) is None


def test_all_five_channels_are_read_however_many_have_pvs():
    rig = Rig(channels=4)
    rig.cycles(3)
    assert [request.count for _, request in rig.sent] == [5, 10, 6], (
        "the status is of all five, and the life counter"
    )


def test_a_setting_waits_for_the_end_of_the_series_and_gets_an_extra_cycle(rig):
    rig.cycles(1)
    rig.set(2, 30_000)
    assert rig.cycles(3) == [LIMITS, STATUS, SET_LIMITS]
    assert rig.settings() == [(2, 30_000)]


def test_2_s_of_quiet_follow_the_echo_without_an_alarm_and_then_a_reading_confirms(rig):
    rig.set(2, 30_000)
    rig.cycles(1)
    assert (rig.readbacks[2], rig.outcomes) == (FACTORY_LIMITS[2], [])
    rig.cycles(60)
    assert (rig.readbacks[2], rig.outcomes) == (30_000, [None])
    (sent_at, _), (resumed_at, request) = rig.sent[3:5]
    assert 2 <= resumed_at - sent_at < 2.1 and request.type_code == READINGS
    assert (rig.losses, rig.errors) == ([], 0)


def test_queued_settings_go_in_order_with_a_series_between_them(rig):
    rig.set(4, 31_000)
    rig.set(0, 32_000)
    assert rig.cycles(40)[:5] == [SET_LIMITS, READINGS, LIMITS, STATUS, SET_LIMITS]
    assert rig.settings() == [(4, 31_000), (0, 32_000)]
    assert rig.setpoints[0] == 32_000, "the chassis's old value was adopted while the new one waited"


def test_a_newer_value_updates_the_entry_in_the_queue(rig):
    rig.set(0, 31_000)
    rig.set(0, 32_000)
    rig.cycles(90)
    assert (rig.settings(), rig.outcomes) == ([(0, 32_000)], ["a later order came: VAC1 HI 5.000 V", None])


def test_a_value_equal_to_the_standard_is_not_sent(rig):
    rig.set(0, FACTORY_LIMITS[0])
    rig.cycles(9)
    assert (rig.settings(), rig.outcomes) == ([], [None])


def test_no_setting_is_sent_until_the_limits_are_adopted():
    rig = Rig(flash=range(20_000, 20_010))
    rig.set(0, 1)
    rig.cycles(30)
    assert (rig.settings(), rig.outcomes) == ([], ["no contact"])
    assert list(rig.setpoints.values()) == rig.logic.standard == list(range(20_000, 20_010))


def test_another_computers_change_is_adopted_and_its_silence_is_no_outage(rig):
    rig.other_computer_sets(5, 1234)
    rig.cycles(30)
    assert rig.setpoints[5] == rig.readbacks[5] == rig.logic.standard[5] == 1234
    assert (rig.settings(), rig.losses) == ([], [])
    assert "VAC3 LO 0.193 V adopted" in rig.notes


def test_an_outage_drops_waiting_settings_and_the_limits_are_adopted_again(rig):
    rig.cycles(1)
    rig.chassis.set_power(False, rig.now)
    rig.set(0, 33_000)
    rig.cycles(20)
    assert 1.5 <= rig.losses[0] - rig.statuses[-1][0] < 1.8
    rig.set(1, 100)
    assert rig.outcomes == ["no reply", "no contact"]
    rig.chassis.set_power(True, rig.now)
    rig.other_computer_sets(0, 44_000)
    rig.cycles(30)
    assert rig.settings() == []
    assert (rig.setpoints[0], rig.setpoints[1]) == (44_000, FACTORY_LIMITS[1])


@pytest.mark.parametrize(("pause", "losses"), [(1.3, 0), (1.6, 1)])
def test_an_ioc_that_was_held_up_withdraws_what_it_knew_before_it_asks_again(rig, pause, losses):
    rig.cycles(6)
    rig.now += pause
    resumed, before = rig.now, len(rig.statuses)
    rig.cycles(3)
    assert rig.losses == [resumed] * losses
    assert len(rig.statuses) == before + 1


def test_good_readings_do_not_hide_that_status_is_missing(rig):
    rig.lose_reply = lambda request: request.type_code == STATUS
    rig.cycles(15)
    rig.words = None
    rig.cycles(30)
    assert rig.losses and rig.words is None


@pytest.mark.parametrize(("what", "sends"), [("lose_request", 2), ("lose_reply", 1)])
def test_an_unacknowledged_setting_is_tried_again_unless_it_acted(rig, what, sends):
    setattr(rig, what, lambda request: request.is_setting and len(rig.settings()) == 1)
    rig.set(0, 30_000)
    rig.cycles(90)
    assert rig.settings() == [(0, 30_000)] * sends
    assert (rig.outcomes, rig.flash[0], rig.losses) == ([None], 30_000, [])


def test_a_setting_is_given_up_and_the_setpoint_returns_to_the_chassis_value(rig):
    rig.lose_request = lambda request: request.is_setting
    rig.set(0, 30_000)
    rig.cycles(300)
    assert len(rig.settings()) == ATTEMPTS == rig.errors
    assert (rig.outcomes, rig.setpoints[0]) == (["no reply"], FACTORY_LIMITS[0])
    assert "VAC1 HI 4.688 V refused: no reply" in rig.notes


def test_a_reset_is_sent_once_needs_no_pause_and_ends_with_the_new_status(rig):
    rig.volts[1] = 9
    rig.cycles(3)
    rig.volts[1] = 2
    rig.logic.reset().when_ended(lambda error: rig.outcomes.append((error, rig.statuses[-1][1])))
    assert rig.statuses[-1][1] == (0, 5, 0, 0, 0)
    assert rig.cycles(7) == [CONTROL, *[READINGS, LIMITS, STATUS] * 2]
    assert rig.outcomes == [(None, (0,) * 5)]


def test_while_disabled_nothing_is_sent_and_enabling_adopts_the_limits(rig):
    rig.logic.set_enabled(False)
    rig.logic.reset().when_ended(rig.outcomes.append)
    rig.other_computer_sets(0, 44_000)
    assert (rig.cycles(60), rig.outcomes) == ([], ["disabled"])
    rig.logic.set_enabled(True)
    assert rig.cycles(3) == [READINGS, LIMITS, STATUS]
    assert (rig.setpoints[0], rig.losses) == (44_000, [])


def test_a_reply_that_comes_after_disabling_is_ignored(rig):
    rig.cycles(2)
    request = rig.logic.next_request(rig.now)
    rig.logic.set_enabled(False)
    rig.logic.replied(rig.chassis.handle(request, rig.now), rig.now)
    assert len(rig.statuses) == 1


def test_an_echo_does_not_confirm_a_limit_that_the_chassis_ignores(rig):
    rig.chassis.faults.ignores_orders = True
    rig.set(0, 30_000)
    rig.cycles(150)
    assert (rig.outcomes, rig.setpoints[0]) == (["the chassis did not take it"], FACTORY_LIMITS[0])


def test_the_old_value_is_sent_if_another_computer_has_just_changed_it(rig):
    rig.other_computer_sets(0, 60_000)
    rig.set(0, FACTORY_LIMITS[0])
    rig.cycles(90)
    assert (rig.outcomes, rig.flash[0]) == ([None], FACTORY_LIMITS[0])


def test_a_trip_during_the_pause_cancels_a_waiting_reset(rig):
    rig.set(0, 30_000)
    rig.cycles(2)
    rig.logic.reset().when_ended(rig.outcomes.append)
    rig.volts[4] = 9
    rig.chassis.advance(rig.now + 0.001)
    rig.volts[4] = 2
    rig.cycles(90)
    assert (rig.outcomes, rig.chassis.latches[4]) == ([None, "VAC5 has tripped since"], 5)


def test_a_chassis_that_answers_while_its_application_hangs_is_lost(rig):
    rig.cycles(3)
    assert rig.logic.is_alive
    rig.chassis.faults.hung = True
    rig.cycles(60)
    assert 1.5 <= rig.losses[0] - rig.statuses[-1][0] < 1.8 and not rig.logic.is_alive


def test_a_chassis_without_a_life_counter_is_asked_for_five_words():
    rig = Rig()
    rig.cycles(2)
    assert rig.logic.next_request(rig.now).count == 6
    rig.logic.failed("error code 2", rig.now, 2)
    rig.cycles(1)
    assert (rig.sent[-1][1].count, rig.logic.is_alive, rig.errors) == (5, True, 0)


def test_a_reading_that_stops_moving_or_sits_at_a_rail_is_doubted():
    check = ReadingCheck(3)
    for _ in range(100):
        check.take([7, 7, 7])
    assert check.doubt == "", "a chassis that has never shown noise cannot be judged"
    for count in range(30):
        check.take([100 + count, 7, 0xFFFF])
    assert check.doubts == ["", "stuck", "out of range"]


def test_a_ramp_is_not_remembered_as_noise():
    check = ReadingCheck(1)
    for word in range(100, 200):
        check.take([word])
    assert not check.has_jitter
    for word in (190, 192, 189):
        check.take([word])
    assert check.has_jitter


def test_the_combined_word_has_three_bits_for_each_channel():
    assert combined_status([0b101, 0, 0b010, 0xFFF8, 0b001]) == 0b001_000_010_000_101


def test_any_latch_withdraws_the_permit():
    assert permits_beam([0, 0xFFF8])
    assert not permits_beam([0, 1])
    assert not permits_beam([2, 0])


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 0xFFFF), st.integers(0, 40)), max_size=8),
    st.randoms(use_true_random=True),
)
def test_on_a_lossy_network_every_put_ends_once_and_setpoints_end_as_the_chassis_has_them(puts, rng):
    rig = Rig()
    rig.lose_request = rig.lose_reply = lambda request: rng.random() < 0.25
    for element, word, wait in puts:
        rig.cycles(wait)
        rig.set(element, word)
    rig.lose_request = rig.lose_reply = lambda request: False
    rig.cycles(40 * len(puts) + 50)
    assert len(rig.outcomes) == len(puts)
    assert [rig.setpoints[element] for element in range(10)] == rig.flash
