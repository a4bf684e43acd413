import pytest

from drivers.udc.simulator.kernel import SIU_LEVEL, Compute, Kernel, TaskState, Wait

ENTRY, READY, RUN, WAIT = TaskState


def noting(kernel, log, name, *steps):
    def body():
        log.append((kernel.now, name))
        for step in steps:
            yield step
            log.append((kernel.now, name))

    return body


def test_eight_tasks_run_by_priority_at_their_periods():
    kernel, log = Kernel(), []
    for level in (7, 3, 0, 5, 2, 6, 4):
        kernel.create(level, noting(kernel, log, level), 100 if level < 5 else 200)
    kernel.create(SIU_LEVEL, noting(kernel, log, "SIU"), None)
    assert kernel.states() == [ENTRY] * 8
    kernel.advance(200)
    assert log == [(0, level) for level in (0, 2, 3, 4, 5, 6, 7)] + [(100, level) for level in (0, 2, 3, 4)]


@pytest.mark.parametrize(("level", "period"), [(8, 10), (-1, 10), (0, 10), (2, 0), (SIU_LEVEL, 10)])
def test_bad_tasks_are_refused(level, period):
    kernel = Kernel()
    kernel.create(0, lambda: None, 10)
    with pytest.raises(ValueError):
        kernel.create(level, lambda: None, period)


def test_a_higher_task_takes_the_processor_and_gives_it_back():
    kernel, log = Kernel(), []
    kernel.create(2, noting(kernel, log, "high", Wait(10), Compute(5)), 100)
    kernel.create(3, noting(kernel, log, "low", Compute(30)), 100)
    states = []
    for _ in range(4):
        kernel.advance(6 if len(states) < 3 else 30)
        states.append(kernel.states()[2:4])
    assert states == [[WAIT, RUN], [RUN, READY], [ENTRY, RUN], [ENTRY, ENTRY]]
    assert log == [(0, "high"), (0, "low"), (10, "high"), (15, "high"), (35, "low")]


def test_the_siu_handler_yields_only_to_the_first_level():
    kernel, log = Kernel(), []
    kernel.create(0, noting(kernel, [], "top", Compute(10)), 100)
    kernel.create(SIU_LEVEL, lambda: log.append((kernel.now, kernel.states()[:3])), None)
    kernel.create(2, noting(kernel, [], "low", Compute(50)), 100)
    for ms in (5, 15):
        kernel.advance(ms)
        kernel.start(SIU_LEVEL)
    assert log == [(10, [ENTRY, RUN, READY]), (20, [ENTRY, RUN, READY])]
    assert kernel.states()[:3] == [ENTRY, ENTRY, RUN]


def test_an_unfinished_task_skips_its_periods_until_cancelled():
    kernel, log = Kernel(), []
    kernel.create(4, noting(kernel, log, "slow", Wait(250)), 100)
    kernel.advance(350)
    kernel.cancel(4)
    kernel.advance(100)
    assert [time for time, _ in log] == [0, 250, 300, 400]
