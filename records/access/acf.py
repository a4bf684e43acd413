"""The grammar of .acf files."""

import logging
import re
import socket
from pathlib import Path

from records.access.rules import DEFAULT_GROUP, RIGHTS, Rule, SecurityGroup
from records.calc import ARGUMENTS, CalcError, compile_expression
from records.core.errors import DatabaseError
from records.files.macros import Macros, check_expanded
from records.files.scanner import Scanner, places_in
from records.files.text import MAX_FILE_BYTES, Place, read_text

log = logging.getLogger(__name__)

_INPUT = re.compile(rf"INP[{''.join(ARGUMENTS)}]\b")


def read(path: Path, macros: Macros, by_address: bool = False) -> dict[str, SecurityGroup]:
    """The groups by name. With `by_address`, hosts are resolved to addresses. Raises DatabaseError."""
    lines, size = [], 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        with Place(path, number).locating_errors():
            lines.append(macros.expand(line))
            size += len(lines[-1])
            if size > MAX_FILE_BYTES:
                raise DatabaseError(f"the file expands to more than {MAX_FILE_BYTES >> 20} MB")
    text = "\n".join(lines)
    return _Parser(Scanner(text, places_in(text, Place(path, 1))), by_address).parse()


class _Parser:
    def __init__(self, scanner: Scanner, by_address: bool) -> None:
        self._scanner = scanner
        self._by_address = by_address
        self._members: dict[str, dict[str, set[str]]] = {"UAG": {}, "HAG": {}}
        self._groups: dict[str, SecurityGroup] = {}

    def parse(self) -> dict[str, SecurityGroup]:
        scanner = self._scanner
        while True:
            kind = scanner.keyword("UAG", "HAG", "ASG")
            name = self._argument(f"the name of the {kind}")
            if name in (self._groups if kind == "ASG" else self._members[kind]):
                raise scanner.error(f"{kind}({name}) is defined twice")
            if kind == "ASG":
                self._groups[name] = self._group()
            else:
                names = self._list("}") if scanner.accept("{") else []
                self._members[kind][name] = set(names if kind == "UAG" else map(self._host, names))
            if not scanner.peek():
                return {DEFAULT_GROUP: SecurityGroup()} | self._groups

    def _word(self, what: str) -> str:
        word = self._scanner.word(what)
        with self._scanner.place(self._scanner.position).locating_errors():
            check_expanded(word)
        return word

    def _argument(self, what: str) -> str:
        self._scanner.expect("(")
        word = self._word(what)
        self._scanner.expect(")")
        return word

    def _list(self, closer: str) -> list[str]:
        names = [self._word("a name")]
        while self._scanner.accept(","):
            names.append(self._word("a name"))
        self._scanner.expect(closer)
        return names

    def _host(self, name: str) -> str:
        if not self._by_address:
            return name.lower()
        try:
            return socket.gethostbyname(name)
        except (OSError, UnicodeError):
            log.warning("%s", self._scanner.error(f"cannot resolve the host {name}: it matches no client"))
            return name

    def _group(self) -> SecurityGroup:
        scanner, group = self._scanner, SecurityGroup()
        if scanner.accept("{"):
            while not scanner.accept("}"):
                if link := scanner.match(_INPUT):
                    group.inputs[link[-1]] = self._argument("a PV name")
                else:
                    scanner.keyword("RULE", "INPA to INPU", "'}'")
                    group.rules.append(self._rule())
        return group

    def _rule(self) -> Rule:
        scanner = self._scanner
        scanner.expect("(")
        level = scanner.word("a level")
        if not (level.isdecimal() and len(level) < 10):
            raise scanner.error(f"expected a level, 0 or 1, found {level[:40]!r}")
        scanner.expect(",")
        rule = Rule(int(level), RIGHTS[self._choice(*RIGHTS)])
        if scanner.accept(","):
            rule.trap_writes = self._choice("TRAPWRITE", "NOTRAPWRITE") == "TRAPWRITE"
        scanner.expect(")")
        if scanner.accept("{"):
            self._predicate(rule)
            while not scanner.accept("}"):
                self._predicate(rule)
        return rule

    def _choice(self, *allowed: str) -> str:
        word = self._word(" or ".join(allowed))
        if word not in allowed:
            raise self._scanner.error(f"expected {' or '.join(allowed)}, found {word[:40]!r}")
        return word

    def _predicate(self, rule: Rule) -> None:
        kind = self._scanner.keyword("UAG", "HAG", "CALC")
        if kind == "CALC":
            self._condition(rule, self._argument("an expression in quotes"))
            return
        self._scanner.expect("(")
        members: set[str] = set()
        for name in self._list(")"):
            if name not in self._members[kind]:
                raise self._scanner.error(f"no {kind}({name}) is defined above")
            members |= self._members[kind][name]
        if kind == "UAG":
            rule.users = members | (rule.users or set())
        else:
            rule.hosts = members | (rule.hosts or set())

    def _condition(self, rule: Rule, text: str) -> None:
        try:
            rule.condition = compile_expression(text)
        except CalcError as error:
            raise self._scanner.error(f"CALC: {error}") from None
        if rule.condition.assigns:
            raise self._scanner.error("a rule's CALC may not assign")
        rule.holds = False
