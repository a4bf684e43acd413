"""A crate with its auxiliary crate controller (ACC), and the faults that it can have."""

import random
from collections.abc import Mapping

from drivers.camac import functions
from drivers.camac.protocol import SILENCE, Action, Fault, Reply, Words, decode_command, encode_reply
from drivers.camac.simulator.modules import DONE, NOT_ACCEPTED, Module
from drivers.plant.imperfections import ControllerFaults


class Crate:
    """Passes each action to the module in its station, and builds the reply."""

    def __init__(self, modules: Mapping[int, Module], rng: random.Random) -> None:
        self.modules = dict(modules)
        self.dead = False
        self.busy = False  # the main crate controller holds the dataway
        self.pulled: int | None = None  # the station whose module is out
        self.noise = 0.0  # the share of commands, and of replies, in which one bit is flipped
        self.lose_reply_from: int | None = None  # this station's next write is carried out but not answered
        self.faults = ControllerFaults()
        self._known: dict[Words, Reply] = {}  # the latest reply to each read, which a hung ACC repeats
        self._rng = rng
        self._flags = {functions.CRATE_INHIBIT: False, functions.CRATE_DEMAND: False}

    def advance(self, now: float) -> None:
        """Bring whatever is wired to the modules up to date."""

    def answer(self, command: Words, now: float) -> Words:
        """What the ACC puts on the up-link for words that carry its crate number."""
        if self.dead:
            return SILENCE
        command = self._disturb(command)
        action = decode_command(command)
        if action is None:
            reply = Reply(fault=Fault.T2)
        elif self.busy:
            reply = Reply(fault=Fault.T1)
        elif action.function == functions.WRITE:
            reply = self._execute(action, now) if self.faults.acts else DONE
            if action.register.station == self.lose_reply_from or self.faults.loses_replies:
                self.lose_reply_from = None
                return SILENCE
        elif self.faults.hung and command in self._known:
            reply = self._known[command]
        else:
            reply = self._execute(action, now)
            if action.function in functions.READS:
                self._known[command] = reply
        return self._disturb(encode_reply(command, reply))

    def _disturb(self, words: Words) -> Words:
        if not self.noise or self._rng.random() >= self.noise:
            return words
        hit, bit = self._rng.randrange(len(words)), self._rng.randrange(17)
        return tuple(word ^ 1 << bit if index == hit else word for index, word in enumerate(words))

    def _execute(self, action: Action, now: float) -> Reply:
        _, station, subaddress = action.register
        if station == self.pulled:
            return NOT_ACCEPTED
        if (module := self.modules.get(station)) is not None:
            return module.act(action.function, subaddress, action.data, now)
        return self._control(action.function, (station, subaddress), now)

    def _control(self, function: int, address: tuple[int, int], now: float) -> Reply:
        present = [module for station, module in self.modules.items() if station != self.pulled]
        if function == functions.ENABLE and address == functions.CRATE_INITIALISE:
            for module in present:
                module.initialise(now)
        elif function == functions.ENABLE and address == functions.CRATE_CLEAR:
            for module in present:
                module.clear(now)
        elif function == functions.TEST and address == functions.CRATE_ANY_LAM:
            return Reply(x=True, q=any(module.lam(now) for module in present))
        elif function == functions.TEST and address in self._flags:
            return Reply(x=True, q=self._flags[address])
        elif function in (functions.ENABLE, functions.DISABLE) and address in self._flags:
            self._flags[address] = function == functions.ENABLE
        else:
            return NOT_ACCEPTED
        return DONE
