"""CAMAC calls under their ESONE names. The cf calls move 24 bits and the cs calls 16.

async with Camac(address) as camac:
    reply = await camac.cfsa(0, cdreg(crate=1, station=3, subaddress=0))
"""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Final

from drivers.camac import functions
from drivers.camac.highway import Highway
from drivers.camac.protocol import Action, Fault, Register, Reply, check_register
from drivers.link import LinkError

__all__ = ["Action", "Camac", "CamacError", "Fault", "Register", "Reply", "cdlam", "cdreg", "cgreg", "ctstat"]

_SHORT: Final = 0xFFFF
_Q_TRIES: Final = 100
_last_reply: ContextVar[Reply | None] = ContextVar("last_reply", default=None)


class CamacError(LinkError):
    """An action failed on the highway, or its module did not do as asked."""

    def __init__(self, action: Action, reply: Reply) -> None:
        cause = reply.fault.value if reply.fault else "module not ready (no Q)" if reply.x else "empty (no X)"
        super().__init__(f"C{action.register.crate} N{action.register.station}: {cause}")
        self.reply = reply


def cdreg(crate: int, station: int, subaddress: int = 0) -> Register:
    """Name a register. Raises ValueError."""
    return check_register(Register(crate, station, subaddress))


def cgreg(register: Register) -> tuple[int, int, int]:
    return register.crate, register.station, register.subaddress


def cdlam(crate: int, station: int, subaddress: int = 0) -> Register:
    """Name a LAM, which is reached by dataless functions at its subaddress."""
    return cdreg(crate, station, subaddress)


def ctstat() -> int:
    """`Reply.status` of the calling task's last action."""
    reply = _last_reply.get()
    return 0 if reply is None else reply.status


class Camac(Highway):
    """All calls raise LinkError if the serial driver does not answer, and all but the lists CamacError for a
    fault on the highway. As in ESONE, X and Q are results and not errors.
    """

    async def cfga(self, actions: Sequence[Action], *, expires: float = math.inf) -> list[Reply]:
        """A list of any length. A fault is reported in its action's reply."""
        replies = await self.execute(actions, expires=expires)
        if replies:
            _last_reply.set(replies[-1])
        return replies

    async def csga(self, actions: Sequence[Action]) -> list[Reply]:
        replies = await self.cfga([action._replace(data=action.data & _SHORT) for action in actions])
        return [reply._replace(data=reply.data & _SHORT) for reply in replies]

    async def cfsa(self, function: int, register: Register, data: int = 0) -> Reply:
        action = Action(function, register, data)
        (reply,) = await self.cfga([action])
        if reply.fault is not None:
            raise CamacError(action, reply)
        return reply

    async def cssa(self, function: int, register: Register, data: int = 0) -> Reply:
        reply = await self.cfsa(function, register, data & _SHORT)
        return reply._replace(data=reply.data & _SHORT)

    async def demand(self, actions: Sequence[Action], *, expires: float = math.inf) -> list[int]:
        """The data of a list in which every action must give X and Q. This call is not ESONE's."""
        replies = await self.cfga(actions, expires=expires)
        for action, reply in zip(actions, replies, strict=True):
            if not (reply.x and reply.q):
                raise CamacError(action, reply)
        return [reply.data for reply in replies]

    # Blocks. `block` is the count of words to read, or the words to write. The words moved are returned.
    # They go one action at a time, because the next depends on the Q of the last.

    async def cfubc(self, function: int, register: Register, block: int | Sequence[int]) -> list[int]:
        """Stop at Q=0."""
        return await self._repeat(function, register, _words(block), 1)

    async def cfubr(self, function: int, register: Register, block: int | Sequence[int]) -> list[int]:
        """Repeat each word until Q=1, and stop if 100 tries are not enough."""
        return await self._repeat(function, register, _words(block), _Q_TRIES)

    async def cfmad(
        self, function: int, first: Register, last: Register, block: int | Sequence[int]
    ) -> list[int]:
        """Scan one crate: Q=1 leads to the next subaddress, and Q=0 or A15 to the next station."""
        if first.crate != last.crate:
            raise ValueError("an address scan stays within one crate")
        words, at = _words(block), first
        moved: list[int] = []
        while at <= last and len(moved) < len(words):
            reply = await self.cfsa(function, at, words[len(moved)])
            if reply.q:
                moved.append(reply.data if function in functions.READS else words[len(moved)])
            if reply.q and at.subaddress < 15:
                at = at._replace(subaddress=at.subaddress + 1)
            else:
                at = Register(at.crate, at.station + 1, 0)
        return moved

    async def csubc(self, function: int, register: Register, block: int | Sequence[int]) -> list[int]:
        return _short(await self.cfubc(function, register, _short(_words(block))))

    async def csubr(self, function: int, register: Register, block: int | Sequence[int]) -> list[int]:
        return _short(await self.cfubr(function, register, _short(_words(block))))

    async def csmad(
        self, function: int, first: Register, last: Register, block: int | Sequence[int]
    ) -> list[int]:
        return _short(await self.cfmad(function, first, last, _short(_words(block))))

    async def _repeat(self, function: int, register: Register, words: Sequence[int], tries: int) -> list[int]:
        moved = []
        for word in words:
            for _ in range(tries):
                if (reply := await self.cfsa(function, register, word)).q:
                    moved.append(reply.data if function in functions.READS else word)
                    break
            else:
                break
        return moved

    # The crate.

    async def cccz(self, crate: int) -> None:
        """Initialise (Z)."""
        await self.cfsa(functions.ENABLE, Register(crate, *functions.CRATE_INITIALISE))

    async def cccc(self, crate: int) -> None:
        """Clear (C)."""
        await self.cfsa(functions.ENABLE, Register(crate, *functions.CRATE_CLEAR))

    async def ccci(self, crate: int, inhibit: bool) -> None:
        await self._switch(Register(crate, *functions.CRATE_INHIBIT), inhibit)

    async def ctci(self, crate: int) -> bool:
        return (await self.cfsa(functions.TEST, Register(crate, *functions.CRATE_INHIBIT))).q

    async def cccd(self, crate: int, enable: bool) -> None:
        await self._switch(Register(crate, *functions.CRATE_DEMAND), enable)

    async def ctcd(self, crate: int) -> bool:
        return (await self.cfsa(functions.TEST, Register(crate, *functions.CRATE_DEMAND))).q

    async def ctgl(self, crate: int) -> bool:
        """Whether any LAM of the crate is up."""
        return (await self.cfsa(functions.TEST, Register(crate, *functions.CRATE_ANY_LAM))).q

    # LAMs. An ACC speaks only when asked, so they are polled, and there is no cclnk.

    async def cclm(self, lam: Register, enable: bool) -> None:
        await self._switch(lam, enable)

    async def cclc(self, lam: Register) -> None:
        await self.cfsa(functions.CLEAR_LAM, lam)

    async def ctlm(self, lam: Register) -> bool:
        return (await self.cfsa(functions.TEST_LAM, lam)).q

    async def _switch(self, register: Register, on: bool) -> None:
        await self.cfsa(functions.ENABLE if on else functions.DISABLE, register)


def _words(block: int | Sequence[int]) -> Sequence[int]:
    return [0] * block if isinstance(block, int) else block


def _short(words: Sequence[int]) -> list[int]:
    return [word & _SHORT for word in words]
