"""The rules of an .acf file, and the rights that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final

from records.calc import Expression

DEFAULT_GROUP: Final = "DEFAULT"
RIGHTS: Final = {"NONE": 0, "READ": 1, "WRITE": 3}  # as the bits of Channel Access


@dataclass(slots=True)
class Rule:
    """One RULE of an .acf file: the rights that it gives, to whom, and on what condition."""

    level: int
    rights: int
    trap_writes: bool = False
    users: set[str] | None = None  # None: anyone
    hosts: set[str] | None = None
    condition: Expression | None = None
    holds: bool = True  # whether the condition does, at present

    def evaluate(self, inputs: Mapping[str, float | None]) -> bool:
        """Update `holds`, and say if it changed. An input that is INVALID or disconnected is None."""
        if self.condition is None:
            return False
        used = {letter: inputs[letter] for letter in self.condition.reads if letter in inputs}
        good = {letter: value for letter, value in used.items() if value is not None}
        # As in base, a condition that reads none of its group's inputs is never worked out.
        holds = bool(used) and len(good) == len(used) and 0.99 < self.condition(**good) < 1.01
        changed, self.holds = holds != self.holds, holds
        return changed


NO_ACCESS: Final = Rule(0, 0)


@dataclass(slots=True)
class SecurityGroup:
    """An ASG: the rules for its records, and the input PVs that their conditions read."""

    rules: list[Rule] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)  # a PV for each letter

    def deciding_rule(self, level: int, user: str, host: str) -> Rule:
        """The first of the matching rules that give the most."""
        best = NO_ACCESS
        for rule in self.rules:
            if (
                rule.rights > best.rights
                and rule.holds
                and level <= rule.level
                and (rule.users is None or user in rule.users)
                and (rule.hosts is None or host in rule.hosts)
            ):
                best = rule
        return best
