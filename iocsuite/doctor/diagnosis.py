"""From what the network answered to what is wrong."""

import asyncio
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Final

from iocsuite.doctor import probe
from iocsuite.doctor.facility_index import FacilityIndex
from iocsuite.doctor.probe import Connected, SearchResult
from iocsuite.doctor.settings import ClientEnvironment, show
from iocsuite.drills import checks
from records.ca.settings import Address
from records.ca.wire import MAX_PV_NAME
from records.core.alarm import Severity

_MISTAKES: Final = (
    (r"^pva://", "pva:// asks for pvAccess; this is Channel Access, so leave it out"),
    (r"^ca://", "ca:// is for Phoebus, and no part of the name"),
    (r"\$[({]", "the name holds a macro that was not expanded"),
    (r"^[^.]*\s|\s$", "the name holds white space"),
    (r"[^\x00-\x7f]", "the name holds a character outside ASCII, as when copied from a document"),
)


@dataclass
class Diagnosis:
    """The doctor's verdict on one PV name, with the findings behind it."""

    name: str
    verdict: str = "is not found"
    healthy: bool = False
    findings: list[str] = field(default_factory=list)


@dataclass
class _Answers:
    searches: list[SearchResult]
    opened: dict[Address, Connected]  # by where we connected
    reached: list[Connected]  # the servers to which a client could be led
    hidden: list[Connected]  # those that have the name, and to which no search leads


async def _ask(name: str, environment: ClientEnvironment, seconds: float) -> _Answers:
    client = environment.client
    searches = await asyncio.gather(*(probe.search(name, each, seconds) for each in client.search_addresses))
    answered = [server for each in searches for server in each.servers]
    # The first server of a machine has the search port as its TCP port, even when another gets the searches.
    others = [each.address for each in searches if not each.closed]
    others += [server for each in searches for server in each.shadowed]
    places = list(dict.fromkeys([*answered, *client.name_servers, *others]))
    results = await asyncio.gather(*(probe.open_channel(name, each, client, seconds) for each in places))
    opened = dict(zip(places, results, strict=True))
    led = [opened[each] for each in answered] + [
        opened[each] for each in client.name_servers if opened[each].found
    ]
    return _Answers(searches, opened, led, [each for each in results if each.found and each not in led])


def _distinct(servers: list[Connected]) -> list[Connected]:
    """A server that listens on several addresses of this machine is one server."""
    unique: dict[object, Connected] = {}
    for each in servers:
        host, port = each.server
        ambiguous = any(other.server[1] == port and other.server[0] != host for other in servers)
        holders = probe.holders(each.server, "tcp4") if ambiguous else ()
        unique.setdefault((holders[0] if holders else host, port), each)
    return list(unique.values())


def _who(server: Address) -> str:
    holders = probe.holders(server, "tcp4")
    return show(server) + (f" ({holders[0]})" if holders else "")


async def diagnose(
    names: Sequence[str], environment: ClientEnvironment, index: FacilityIndex, seconds: float
) -> list[Diagnosis]:
    asked = {each for name in names for each in (name, name.partition(".")[0]) if _is_name(each)}
    # All answers first: looking at processes and declaring the facility would hold them up.
    results = await asyncio.gather(*(_ask(name, environment, seconds) for name in asked))
    heard = dict(zip(asked, results, strict=True))
    return [_judge(name, heard, environment, index) for name in names]


def _is_name(text: str) -> bool:
    return text.isprintable() and 0 < len(text.encode()) <= MAX_PV_NAME


def _judge(
    name: str, heard: dict[str, _Answers], environment: ClientEnvironment, index: FacilityIndex
) -> Diagnosis:
    if name not in heard:
        return Diagnosis(name[:80], f"is no PV name, which is 1 to {MAX_PV_NAME} bytes of printable text")
    record, answers = name.partition(".")[0], heard[name]
    servers = _distinct(answers.reached + answers.hidden)
    if len(servers) > 1:
        return _duplicate(name, servers)
    if answers.reached:
        return _connection(name, servers[0], answers, environment)
    if servers:
        return Diagnosis(name, findings=list(_hidden(servers[0].server, answers)))
    if record in heard and heard[record].reached:
        where = _who(heard[record].reached[0].server)
        return Diagnosis(
            name, findings=[f"{where} has {record}, but no field or filter {name[len(record) :]}"]
        )
    mistakes = [text for pattern, text in _MISTAKES if re.search(pattern, name)]
    known = index.explain(record, environment)
    return Diagnosis(name, findings=[*mistakes, *known, *_silence(answers, environment)])


def _duplicate(name: str, servers: list[Connected]) -> Diagnosis:
    findings = [f"{_who(each.server)} has it{_value(each)}" for each in servers]
    findings.append("which of them a client gets can change at any restart; rename one, or stop it")
    return Diagnosis(name, f"is a duplicate name, on {len(servers)} servers", findings=findings)


def _value(opened: Connected) -> str:
    return "" if opened.reading is None else f", as {checks.show(opened.reading.value)}"


def _connection(name: str, opened: Connected, answers: _Answers, environment: ClientEnvironment) -> Diagnosis:
    where = _who(opened.server)
    if opened.trouble is not None:
        advice = "a firewall must let TCP through as well, and each server after a host's first has a port of its own"
        return Diagnosis(name, "is found, but does not connect", findings=[
            f"{where} answers the search, but its TCP port does not: {opened.trouble}", advice,
        ])  # fmt: skip
    if not opened.found:
        finding = (
            f"{where} answers the search and takes the connection, but opens no channel; is it overloaded?"
        )
        return Diagnosis(name, "is found, but does not connect", findings=[finding])
    if opened.reading is None:
        cause = "fails the read" if opened.readable else "has access rules that deny this user or host"
        return Diagnosis(name, "connects, but cannot be read", findings=[f"{where} {cause}"])
    result = Diagnosis(name, f"connects to {where}{_value(opened)}", True)
    if not opened.writable:
        result.findings.append("it is read-only for this user and host")
    if opened.reading.severity >= Severity.INVALID:
        result.findings.append(f"it is in {checks.alarm(opened.reading)}: the cause is behind the IOC")
    through = {each.address for each in answers.searches if each.servers}
    if through == {environment.implied} and not environment.client.name_servers:
        result.verdict, result.healthy = (
            f"connects to {where}, but perhaps only for iocsuite's clients",
            False,
        )
        result.findings.append(
            "base's clients do not search loopback by themselves; add 127.0.0.1 to EPICS_CA_ADDR_LIST"
        )
    return result


def _hidden(server: Address, answers: _Answers) -> Iterator[str]:
    yield f"{_who(server)} has it, but does not answer the search"
    local = [each.address for each in answers.searches if probe.is_local(each.address[0])]
    for address in local:
        if len(holders := probe.holders(address, "udp4")) > 1:
            yield f"a search sent to {show(address)} reaches only one of: {'; '.join(holders)}"
    if not local:
        yield "either a firewall drops UDP, or a later server on that host gets the searches"
    yield f"search by broadcast, give each server a port, or set EPICS_CA_NAME_SERVERS={show(server)}"


def _silence(answers: _Answers, environment: ClientEnvironment) -> Iterator[str]:
    for each in answers.searches:
        where = show(each.address)
        holders = probe.holders(each.address, "udp4")
        foreign = [holder for holder in holders if "iocsuite" not in holder]
        if each.closed:
            yield f"nothing listens on {where}: no IOC runs there, or it has another EPICS_CA_SERVER_PORT"
        elif each.trouble is not None:
            yield f"{where} cannot be reached: {each.trouble}"
        elif foreign and len(holders) > max(1, each.relaying):
            yield f"{len(holders)} servers share {where}, and {foreign[-1]} may keep searches from the rest"
        elif holders or answers.opened[each.address].trouble is None:
            yield f"a server listens on {where}, and does not answer for this name; check its spelling"
        else:
            yield f"{where} does not answer: no IOC there has this name, or a firewall drops the search"
    for address in environment.client.name_servers:
        trouble = answers.opened[address].trouble
        yield f"the name server {show(address)} " + (
            f"cannot be reached: {trouble}" if trouble else "does not have it"
        )
    if environment.broadcasts_unasked:
        yield "base's clients would also broadcast; to have that tried, set EPICS_CA_AUTO_ADDR_LIST=YES"
