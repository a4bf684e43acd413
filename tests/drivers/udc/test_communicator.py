import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.link import LinkError
from drivers.sdlc.secondary import Secondary
from drivers.sdlc.simulator.brancher import Brancher, Port
from drivers.udc import protocol
from drivers.udc.communicator import MAX_WAITING, Communicator
from drivers.udc.protocol import REPORT_HEADER, SRAM, Message, Rejected, read_order, write_order
from tests.support.message_tree import Rig


class Scribe:
    """Both ends of one station's link. It notes all that is sent and all that is acted on."""

    def __init__(self, address, communicator, brancher):
        self.sent, self.applied, self.outcomes, self.made, self.seen = [], [], [], [], []
        self.far = Secondary(address, self.handle, self.report)
        self.near = communicator.add(address, self)
        brancher.ports[address] = Port(self.far.hear)

    def order(self, data):
        message = write_order(len(self.sent), data)
        self.sent.append(message)
        self.near.order(message, lambda outcome: self.outcomes.append((message, outcome)))

    def handle(self, info):
        self.applied.append(protocol.decode(info))
        return Message(*self.applied[-1][:2], 0).encode()

    def report(self):
        self.made.append(random.Random(len(self.made)).randbytes(128))
        return REPORT_HEADER + self.made[-1]

    def reported(self, crg, time):
        assert crg == self.made[-1], "a corrupt or old report was taken"
        self.seen.append(crg)

    def missed(self):
        pass


class Line:
    def __init__(self, seed, retries):
        self.brancher, self.communicator = Brancher(random.Random(seed)), Communicator(retries)
        self.scribes = [Scribe(address, self.communicator, self.brancher) for address in (1, 0x7E)]
        self.sweep()

    def sweep(self):
        signal = self.communicator.begin(self.communicator.stations.values(), 0)
        self.communicator.finish(self.brancher.carry(signal))

    def drain(self):
        for _ in range(5000):
            if all(len(each.outcomes) == len(each.sent) for each in self.scribes):
                return
            self.sweep()
        raise AssertionError("orders were left waiting")


payloads = st.lists(st.binary(min_size=1, max_size=24), max_size=8)
error_rates, losses = st.sampled_from([0, 1e-4, 1e-3, 3e-3]), st.sampled_from([0, 0.1, 0.4])


@given(
    st.integers(), error_rates, losses, st.lists(st.tuples(payloads, st.booleans()), min_size=4, max_size=8)
)
def test_over_a_bad_line_every_order_is_applied_once_and_in_order(seed, error_rate, loss, rounds):
    line = Line(seed, retries=10_000)
    line.brancher.bit_error_rate, line.brancher.frame_loss = error_rate, loss
    for batch, busy in rounds:
        for scribe in line.scribes:
            scribe.far.busy = busy
            for data in batch:
                scribe.order(data)
        line.sweep()
    for scribe in line.scribes:
        scribe.far.busy = False
    line.drain()
    for scribe in line.scribes:
        assert scribe.applied == scribe.sent
        assert scribe.outcomes == [(message, b"") for message in scribe.sent]


events = st.sampled_from(
    ["order"] * 5 + ["sweep"] * 3 + ["wait", "reset", "cut", "busy", "babble", "abandon"]
)


@given(st.integers(), error_rates, losses, st.lists(events, min_size=30, max_size=100))
def test_through_any_faults_no_order_is_repeated_reordered_or_falsely_confirmed(
    seed, error_rate, loss, events
):
    line = Line(seed, retries=2)
    line.brancher.bit_error_rate, line.brancher.frame_loss = error_rate, loss
    scribe, port = line.scribes[0], line.brancher.ports[1]
    actions = {
        "order": lambda: scribe.order(b"\xff\x7e"),
        "sweep": line.sweep,
        "wait": lambda: [line.sweep() for _ in range(7)],
        "reset": scribe.far.reset,
        "cut": lambda: setattr(port, "cut", not port.cut),
        "busy": lambda: setattr(scribe.far, "busy", not scribe.far.busy),
        "babble": lambda: setattr(port, "babbling", not port.babbling),
        "abandon": lambda: (line.communicator.begin([scribe.near], 0), line.communicator.abandon("gone")),
    }
    for event in events:
        actions[event]()
    line.drain()
    assert scribe.applied == [message for message in scribe.sent if message in scribe.applied]
    assert sorted(message for message, _ in scribe.outcomes) == scribe.sent
    for message, outcome in scribe.outcomes:
        if outcome == b"":
            assert message in scribe.applied
        elif "busy" in str(outcome):
            assert message not in scribe.applied


def test_a_busy_station_fails_only_the_orders_that_it_declined():
    line = Line(0, retries=0)
    scribe, port = line.scribes[0], line.brancher.ports[1]

    def take_one_and_lose_all_but_the_rnr(frame):
        responses = scribe.far.hear(frame)
        scribe.far.busy = True
        return responses[-1:]

    port.hear = take_one_and_lose_all_but_the_rnr
    scribe.order(b"taken")
    scribe.order(b"declined")
    while not scribe.outcomes:
        line.sweep()
    port.hear = scribe.far.hear
    line.drain()
    assert [(message.data, str(outcome)) for message, outcome in scribe.outcomes] == [
        (b"declined", "the station is busy"),
        (b"taken", "b''"),
    ]
    assert scribe.applied == scribe.sent[:1]


def test_the_bad_line_really_is_bad():
    line = Line(1, retries=10_000)
    line.brancher.bit_error_rate = 1e-3
    for _ in range(MAX_WAITING):
        line.scribes[0].order(bytes(range(100)))
    line.drain()
    assert line.communicator.damaged > 20 and line.scribes[0].near.link.retransmitted > 20
    assert 0 < len(line.scribes[0].seen) < len(line.scribes[0].made)
    assert line.scribes[0].applied == line.scribes[0].sent


def test_dead_busy_and_babbling_stations_starve_nobody_and_come_back():
    rig = Rig()
    rig.tree.port("PS02").cut = rig.tree.port("PS03").babbling = rig.boards["PS04"].link.busy = True
    outcomes = []
    for name in ("PS02", "PS03", "PS04"):
        rig.stations[name].order(read_order(0, 1), outcomes.append)
    before = {name: watcher.reports for name, watcher in rig.watchers.items()}
    rig.run(2)
    reports = {name: watcher.reports - before[name] for name, watcher in rig.watchers.items()}
    assert reports.pop("PS02") == reports.pop("PS03") == 0
    assert set(reports.values()) == {19, 20}  # the babble's onset garbles a few turns, once
    assert [type(outcome) for outcome in outcomes] == [LinkError] * 3
    rig.tree.port("PS02").cut = rig.tree.port("PS03").babbling = rig.boards["PS04"].link.busy = False
    rig.run(0.2)
    assert {image.time for image in rig.images.values()} == {rig.now}
    assert [rig.order(name, read_order(0, 1)) for name in ("PS02", "PS03", "PS04")] == [b"\1"] * 3


def test_a_reset_station_is_picked_up_with_its_outputs_held():
    rig = Rig("PS01")
    rig.boards["PS01"].reset()
    with pytest.raises(LinkError, match="reset"):
        rig.put("PS01:I_SP", 5)
    rig.run(0.2)
    assert (rig["PS01:BOOTS"], rig["PS01:I_SP"], round(rig["PS01:I_RB"])) == (2, 100, 100)


def test_waiting_orders_are_bounded_except_for_vital_ones():
    rig, outcomes = Rig("PS01"), []
    for index in range(MAX_WAITING + 2):
        rig.stations["PS01"].order(read_order(0, 1), outcomes.append, priority=index > MAX_WAITING)
    rig.run(2)
    assert "waiting already" in str(outcomes[0]) and outcomes[1:] == [b"\1"] * (MAX_WAITING + 1)


def test_orders_as_bytes():
    assert write_order(0x2001, b"\xaa\xbb").encode().hex(" ") == "02 20 01 02 aa bb"
    assert read_order(0x4000, 128).encode().hex(" ") == "01 40 00 80"
    for address, count in ((0, 0), (0, 129), (0xFFFF, 2), (-1, 1)):
        with pytest.raises(ValueError):
            read_order(address, count)


def test_memory_by_starting_address():
    rig = Rig("PS01")
    rig.order("PS01", write_order(SRAM.stop - 2, b"hi"))
    assert rig.order("PS01", read_order(SRAM.stop - 3, 3)) == b"\0hi"
    assert rig.order("PS01", read_order(0x4000, 5)) == b"UDC44"
    assert rig.order("PS01", read_order(0xA0, 8)) == bytes([1, 3, 1, 1, 1, 0, 1, 1])  # the SIU handler runs
    for order, problem in (
        (read_order(SRAM.stop - 1, 2), "no memory"),
        (write_order(0x4000, b"x"), "read-only"),
        (write_order(0, b"x"), "read-only"),
        (write_order(0x12, b"\0"), "malformed"),  # a part of a register
        (write_order(0x10, b"\2"), "out of range"),
        (Message(9, 0, 1), "malformed"),
    ):
        with pytest.raises(Rejected, match=problem):
            rig.order("PS01", order)


@given(st.sampled_from(["PS01", "DRV1", "BCM1", "PROBE", "VAC1", "COOL1", "STOPPER"]), st.data())
def test_no_order_upsets_the_firmware(name, data):
    rig = Rig(name)
    registers = [each for each in rig.boards[name].layout.registers if each.access.value != "status"]
    for register in data.draw(st.lists(st.sampled_from(registers), max_size=12)):
        size = register.format.size
        raw = data.draw(
            st.binary(min_size=size, max_size=size) | st.integers(0, 3).map(lambda n, s=size: n.to_bytes(s))
        )
        rig.stations[name].order(write_order(register.offset, raw), lambda outcome: None)
        rig.run(0.2, speed=data.draw(st.sampled_from([0, 1, 1000])))
    assert rig.images[name].polled == rig.now and not rig.watchers[name].misses
