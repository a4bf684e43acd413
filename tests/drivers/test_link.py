import asyncio
import contextlib
import socket

import pytest

from drivers.link import Datagrams, LinkError, retry, stay_connected, within
from drivers.timing import at_most


def attempts(*outcomes):
    """An exchange that fails for each text, and the outcomes that it has not used."""
    left = list(outcomes)

    async def attempt():
        if isinstance(outcome := left.pop(0), str):
            raise LinkError(outcome)
        return outcome

    return attempt, left


async def test_retry_stops_at_success_at_the_last_try_and_at_a_lasting_fault():
    attempt, left = attempts("parity", 7, 8)
    assert (await retry(attempt, 3), left) == (7, [8])
    attempt, left = attempts("first", "second", 7)
    with pytest.raises(LinkError, match="second"):
        await retry(attempt, 2)
    attempt, left = attempts("parity", "no module", 7)
    with pytest.raises(LinkError, match="no module"):
        await retry(attempt, 3, lambda error: str(error) == "parity")
    assert left == [7]


async def test_a_link_starts_over_after_each_loss_but_not_after_a_bug():
    connecting, _ = attempts("refused", 1, 2)
    events = []

    @contextlib.asynccontextmanager
    async def connect():
        client = await connecting()
        try:
            yield client
        finally:
            events.append(f"closed {client}")

    async def converse(client):
        raise LinkError("no reply") if client == 1 else KeyError("bug")

    with pytest.raises(KeyError):
        await stay_connected(connect, converse, events.append, 0)
    assert events == ["refused", "closed 1", "no reply", "closed 2"]


async def test_datagrams_that_came_before_a_request_or_do_not_answer_it_are_passed_over():
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as far:
        far.bind(("127.0.0.1", 0))
        far.setblocking(False)
        with contextlib.closing(Datagrams(far.getsockname())) as near:
            for replies, wanted in (((b"rubbish", b"0", b"1", b"1"), 1), ((b"2",), 2)):
                asking = asyncio.create_task(near.ask(b"?", lambda data: int(data) or None))
                request, peer = await loop.sock_recvfrom(far, 100)
                for reply in replies:
                    far.sendto(reply, peer)
                assert (request, await asking) == (b"?", wanted)


async def test_a_wait_that_runs_out_is_an_error_only_on_a_link():
    reached = []
    async with at_most(0):
        await asyncio.Event().wait()
        reached.append("inside")
    assert reached == []
    with pytest.raises(LinkError, match="no reply"):
        async with within(0):
            await asyncio.Event().wait()
