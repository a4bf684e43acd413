import asyncio
import random
import socket
from types import SimpleNamespace

import pytest

from drivers.camac import highway
from drivers.camac.client import Action, Camac, CamacError, Fault, Reply, cdlam, cdreg, cgreg, ctstat
from drivers.camac.modules import BIPOLAR, Reference
from drivers.camac.protocol import decode_transfer, encode_reply, encode_transfer
from drivers.camac.simulator.crate import Crate
from drivers.camac.simulator.modules import Adc, Module, PulseTrainGenerator, StatusInput
from drivers.camac.simulator.serial_driver import SerialDriver
from drivers.link import LinkError, within
from tests.support.network import free_port

ECHO, PTG = cdreg(1, 1), cdreg(1, 5)


class Echo(Module):
    """Answers with the data that it is given, and with Q as `ready` says."""

    def __init__(self):
        self.seen, self.ready = [], []

    def act(self, function, subaddress, data, now):
        self.seen.append(data)
        return Reply(
            data if function >= 16 else 0x10000 + len(self.seen), True, not self.ready or self.ready.pop(0)
        )


class Generator(PulseTrainGenerator):
    trains = ()

    def act(self, function, subaddress, data, now):
        if function == 16:
            self.trains += (data,)
        return super().act(function, subaddress, data, now)


@pytest.fixture
async def bus():
    echo, generator, loop = Echo(), Generator(BIPOLAR), asyncio.get_running_loop()
    modules = {
        1: echo,
        2: StatusInput([lambda: 21, lambda: 22]),
        4: StatusInput([lambda: 0xFF0041]),
        5: generator,
        6: Adc([lambda: generator.volts(loop.time())]),
    }
    crate = Crate(modules, random.Random(1))
    driver = SerialDriver({1: crate, 2: Crate({1: StatusInput([lambda: 2])}, random.Random(2))}, timing=False)
    async with driver.serving(("127.0.0.1", 0)) as address, Camac(address, timeout=20) as camac:
        reference = Reference(camac, PTG, cdreg(1, 6), BIPOLAR)
        yield SimpleNamespace(**locals())


async def test_single_actions_move_24_or_16_bits(bus):
    assert await bus.camac.cfsa(16, ECHO, 0xABCDEF) == Reply(0xABCDEF, True, True)
    assert (await bus.camac.cssa(0, cdreg(1, 4))).data == 0x41
    assert (await bus.camac.csga([Action(0, cdreg(1, 4))]))[0].data == 0x41
    assert ctstat() == 0 and cgreg(PTG) == (1, 5, 0)


async def test_only_the_addressed_crate_answers(bus):
    assert (await bus.camac.cfsa(0, cdreg(2, 1))).data == 2
    assert bus.echo.seen == []


@pytest.mark.parametrize(("count", "transfers"), [(0, 0), (170, 1), (171, 2), (400, 3)])
async def test_long_lists_are_split(bus, count, transfers):
    replies = await bus.camac.cfga([Action(16, ECHO, number) for number in range(count)])
    assert [reply.data for reply in replies] == bus.echo.seen == list(range(count))
    assert bus.camac.counters.transfers == transfers


async def test_many_tasks_share_the_highway(bus):
    lists = [list(range(1000 * task, 1000 * task + 5 + task)) for task in range(40)]
    results = await asyncio.gather(*(bus.camac.demand([Action(16, ECHO, n) for n in each]) for each in lists))
    assert results == lists
    assert bus.echo.seen == [number for each in lists for number in each]
    assert bus.camac.counters.transfers < 10


async def test_a_long_list_gives_others_a_turn(bus):
    await asyncio.gather(bus.camac.cfga([Action(16, ECHO, 0)] * 600), bus.camac.cfsa(16, ECHO, 1))
    assert bus.echo.seen.index(1) == 170


async def test_timing_is_kept_when_it_is_on(bus):
    bus.driver.timing = True
    began = bus.loop.time()
    await bus.camac.cfga([Action(16, ECHO)] * 170)
    assert bus.loop.time() - began >= 0.0269


async def test_an_empty_station_gives_no_x_and_no_q(bus):
    bus.crate.pulled = 1
    assert await bus.camac.cfsa(0, ECHO) == await bus.camac.cfsa(0, cdreg(1, 20)) == Reply(0, False, False)
    assert ctstat() == 3 and bus.camac.counters.no_x == 2
    with pytest.raises(CamacError, match=r"C1 N1: empty \(no X\)"):
        await bus.camac.demand([Action(0, ECHO)])


@pytest.mark.parametrize(("trouble", "fault"), [("busy", Fault.T1), ("dead", Fault.TIMEOUT)])
async def test_a_busy_or_dead_crate_does_nothing_and_spares_the_others(bus, trouble, fault):
    setattr(bus.crate, trouble, True)
    with pytest.raises(CamacError) as caught:
        await bus.camac.cfsa(16, ECHO, 1)
    assert caught.value.reply.fault is fault and ctstat() > 3
    replies = await bus.camac.cfga([Action(16, ECHO), Action(0, cdreg(2, 1))])
    assert replies == [Reply(fault=fault), Reply(2, True, True)]
    assert bus.echo.seen == [] and bus.camac.counters.faults == {fault: 2}


async def test_noise_never_gives_wrong_data(bus):
    bus.crate.noise = 0.3
    replies = await bus.camac.cfga([Action(16, ECHO, number) for number in range(500)])
    assert {reply.fault for reply in replies} == {None, Fault.T2, Fault.PARITY}
    for number, reply in enumerate(replies):
        assert reply.fault or reply.data == number
        assert reply.fault is not Fault.T2 or number not in bus.echo.seen


async def test_what_has_expired_or_was_cancelled_is_not_sent(bus):
    with pytest.raises(LinkError, match="not sent"):
        await bus.camac.cfga([Action(16, ECHO, 1)], expires=bus.loop.time() - 1)
    task = asyncio.create_task(bus.camac.cfsa(16, ECHO, 2))
    await asyncio.sleep(0)
    task.cancel()
    await bus.camac.cfsa(16, ECHO, 3)
    assert bus.echo.seen == [3]


async def test_no_serial_driver():
    async with Camac(("127.0.0.1", free_port())) as camac:
        with pytest.raises(LinkError, match="serial driver"):
            await camac.cfsa(0, ECHO)
        assert camac.counters.unanswered == 1
    with pytest.raises(LinkError, match="closed"):
        await camac.cfsa(0, ECHO)


async def test_a_late_answer_is_not_taken_for_the_next():
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        far.setblocking(False)
        async with Camac(far.getsockname(), timeout=0.5) as camac:
            with pytest.raises(LinkError, match="serial driver: no reply"):
                await camac.cfsa(0, ECHO)
            second = asyncio.create_task(camac.cfsa(0, ECHO))
            for data in (1, 2):
                datagram, peer = await loop.sock_recvfrom(far, 4096)
                sequence, words = decode_transfer(datagram)
                far.sendto(b"rubbish", peer)
                far.sendto(encode_transfer(sequence, encode_reply(words, Reply(data, True, True))), peer)
            assert (await second).data == 2


async def test_block_transfers(bus):
    bus.echo.ready = [True, True, False]
    assert await bus.camac.cfubc(0, ECHO, 10) == [0x10001, 0x10002]
    bus.echo.ready = [False, True, False, False, True]
    assert await bus.camac.csubr(0, ECHO, 2) == [5, 8]
    bus.echo.ready, bus.echo.seen = [True, *[False] * 100], []
    assert await bus.camac.cfubr(16, ECHO, [7, 8, 9]) == [7]
    assert bus.echo.seen == [7, *[8] * 100]
    assert await bus.camac.csubc(16, ECHO, [0x10007]) == [7]


async def test_an_address_scan_steps_over_empty_stations(bus):
    assert await bus.camac.cfmad(0, cdreg(1, 2), cdreg(1, 4, 15), 10) == [21, 22, 0xFF0041]
    assert await bus.camac.csmad(0, cdreg(1, 1, 15), cdreg(1, 4, 15), 2) == [1, 21]


async def test_crate_commands_and_lams(bus):
    camac, lam = bus.camac, cdlam(1, 5)
    await camac.ccci(1, True)
    assert (await camac.ctci(1), await camac.ctcd(1), await camac.ctci(2)) == (True, False, False)
    await camac.cccd(1, True)
    assert await camac.ctcd(1)
    await camac.cclm(lam, True)
    await bus.reference.move_to(3)
    assert await camac.ctlm(lam) and await camac.ctgl(1)
    await camac.cclc(lam)
    assert not await camac.ctgl(1)
    for clear in (camac.cccc, camac.cccz):
        await bus.reference.step(100_000)
        await clear(1)
        assert (await camac.cfsa(0, PTG)).data == 0


async def test_a_train_whose_reply_was_lost_is_not_sent_twice(bus):
    bus.crate.lose_reply_from = 5
    await bus.reference.move_to(-40)
    assert bus.camac.counters.faults[Fault.TIMEOUT] == 1
    assert bus.generator.trains == (40,)
    assert bus.generator.volts(bus.loop.time() + 10) == pytest.approx(-0.2)


async def test_a_reference_that_cannot_be_reached(bus):
    with pytest.raises(ValueError, match="range"):
        await bus.reference.move_to(2001)
    bus.crate.modules[6] = Adc([lambda: 0.0])
    with pytest.raises(LinkError, match="does not follow"):
        await bus.reference.move_to(5)
    assert bus.generator.trains == (5,)


@pytest.mark.parametrize(
    ("args", "keywords", "seconds"),
    [((), {}, 1), ((7,), {}, 7), ((), {"patience": 7}, 7), ((), {"timeout": 7}, 7)],
)
async def test_the_timeout_has_two_names(monkeypatch, args, keywords, seconds):
    allowed = []
    monkeypatch.setattr(highway, "within", lambda limit: allowed.append(limit) or within(0))
    with socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        async with Camac(far.getsockname(), *args, **keywords) as camac:
            with pytest.raises(LinkError, match="no reply"):
                await camac.cfsa(0, ECHO)
    assert allowed == [seconds + highway.REPLY_TIMEOUT]


def test_both_names_of_the_timeout_are_refused():
    with pytest.raises(TypeError, match="either timeout or patience"):
        Camac(("127.0.0.1", 1), 7, timeout=7)
