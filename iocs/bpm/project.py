"""Which node reads which signals: from the facility file, or from a project file as in the thesis's Fig. 4.5."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

from drivers.shotring.protocol import MAX_BPMS, SIGNALS
from iocs.bpm.config import MAX_NODE_BPMS, BpmConfig
from records.files.decoding import TextError, read_file

MAX_BYTES: Final = 1 << 20
_MAX_RING: Final = 3_000_000
_SIGNAL_NAMES: Final = ("voltage1", "voltage2", "voltage3", "voltage4", "posx", "posy", "err", "average")
_NAME: Final = r"[A-Za-z0-9_-]{1,20}"
_TAG: Final = re.compile(r"<(\w+)>([^<>]*)</\1>")
_FILLING: Final = re.compile(r"(?:\s+|\.{3,}|#.*)*+")  # the figure marks what it leaves out with dots


class ProjectError(ValueError):
    """The message names the cause, and the file and line where there is one."""


@dataclass
class Project:
    """The master, the BPMs of each node, and the signals that are switched on."""

    master: str = ""
    nodes: dict[str, list[str]] = field(default_factory=dict)  # the BPMs of each, in the order of its ports
    active: set[tuple[str, str]] = field(default_factory=set)  # BPM and signal; the others are off
    ring_size: int = 1

    @property
    def bpms(self) -> list[str]:
        return [name for names in self.nodes.values() for name in names]

    def wiring(self, config: BpmConfig) -> dict[str, object]:
        """The crate and the place in it of each BPM, for saved state."""
        return {
            bpm: [config.place_of(node), index]
            for node, bpms in self.nodes.items()
            for index, bpm in enumerate(bpms)
        }


def project_of(config: BpmConfig, folder: Path) -> Project:
    """Raises ProjectError."""
    if config.project is not None:
        project = read_project(folder / config.project)
    else:
        nodes = {name: list(node.bpms) for name, node in config.nodes.items()}
        active = {(bpm, signal) for bpms in nodes.values() for bpm in bpms for signal in SIGNALS}
        project = Project(config.master or next(iter(nodes)), nodes, active)
    _check(project)
    return project


def _check(project: Project) -> None:
    if project.master not in project.nodes:
        raise ProjectError(f"the master {project.master} is not one of the nodes")
    for node, bpms in project.nodes.items():
        if not 0 < len(bpms) <= MAX_NODE_BPMS:
            raise ProjectError(f"expected 1 to {MAX_NODE_BPMS} BPMs on {node}, found {len(bpms)}")
    bpms = project.bpms
    if len(bpms) > MAX_BPMS:
        raise ProjectError(f"expected at most {MAX_BPMS} BPMs, found {len(bpms)}")
    if twice := [name for name in bpms if bpms.count(name) > 1]:
        raise ProjectError(f"the BPM {twice[0]} is listed twice")


def read_project(path: Path) -> Project:
    try:
        return parse_project(read_file(path, MAX_BYTES, latin=True), str(path))
    except TextError as error:
        raise ProjectError(str(error)) from None


@dataclass(frozen=True)
class _Tag:
    kind: str
    values: dict[str, str]
    where: str

    def error(self, problem: str) -> ProjectError:
        return ProjectError(f"{self.where}: {problem}")

    def text(self, key: str, pattern: str, expected: str, default: str | None = None) -> str:
        value = self.values.get(key, default)
        if value is None:
            raise self.error(f"<{self.kind}> has no {key}=")
        if not re.fullmatch(pattern, value, re.IGNORECASE | re.ASCII):
            raise self.error(f"expected {key}= to be {expected}, found {value[:60]!r}")
        return value

    def number(self, key: str) -> int:
        return int(self.text(key, r"[0-9]{1,9}", "a whole number"))


def _tags(text: str, source: str) -> Iterator[_Tag]:
    text, at, line = re.sub("\r\n?", "\n", text), 0, 1
    while True:
        filling = _FILLING.match(text, at)
        assert filling is not None
        line, at = line + filling[0].count("\n"), filling.end()
        if at == len(text):
            return
        if (match := _TAG.match(text, at)) is None:
            found = text[at : at + 60].partition("\n")[0]
            raise ProjectError(f"{source}:{line}: expected <tag>key=value,...</tag>, found {found!r}")
        tag = _Tag(match[1].lower(), {}, f"{source}:{line}")
        for pair in filter(str.strip, match[2].split(",")):
            key, equals, value = (part.strip() for part in pair.partition("="))
            if not equals or key.lower() in tag.values:
                raise tag.error(f"expected key=value with a new key, found {pair.strip()[:60]!r}")
            tag.values[key.lower()] = value
        yield tag
        line, at = line + match[0].count("\n"), match.end()


def parse_project(text: str, source: str) -> Project:
    tags: dict[str, dict[int, _Tag]] = {"project": {}, "filler": {}, "emaev": {}, "signal": {}}
    for tag in _tags(text, source):
        if tag.kind not in tags:
            raise tag.error(f"expected one of {', '.join(tags)}, found <{tag.kind[:60]}>")
        if (other := tags[tag.kind].setdefault(tag.number("id"), tag)) is not tag:
            raise tag.error(f"this id is already used at {other.where}")
    for kind in ("project", "filler"):
        if len(tags[kind]) != 1:
            raise ProjectError(f"{source}: expected one <{kind}>, found {len(tags[kind])}")
    [(filler_id, filler)] = tags["filler"].items()
    project = Project(ring_size=filler.number("rngsize"))
    if not 0 < project.ring_size <= _MAX_RING:
        raise filler.error(f"expected rngsize= from 1 to {_MAX_RING}")
    hosts = {number: _add_node(project, tag, filler_id) for number, tag in tags["emaev"].items()}
    if not project.master:
        raise ProjectError(f"{source}: no <emaev> has master=1")
    owners: dict[str, str] = {}
    for tag in tags["signal"].values():
        _add_signal(project, tag, hosts, owners)
    return project


def _add_node(project: Project, tag: _Tag, filler_id: int) -> str:
    host = tag.text("hostname", _NAME, "1 to 20 letters, digits, _ or -")
    if host in project.nodes:
        raise tag.error(f"{host} already has an <emaev>")
    if tag.number("fillerid") != filler_id:
        raise tag.error(f"expected fillerid={filler_id}")
    if tag.text("master", "[01]", "0 or 1", "0") == "1":
        if project.master:
            raise tag.error(f"{project.master} is already the master")
        project.master = host
    project.nodes[host] = []
    return host


def _add_signal(project: Project, tag: _Tag, hosts: dict[int, str], owners: dict[str, str]) -> None:
    if (host := hosts.get(tag.number("emaevid"))) is None:
        raise tag.error(f"no <emaev> has id={tag.number('emaevid')}")
    tag.text("type", "float", "float", "float")
    pattern = f"(li_mon_bpm_)?{_NAME}/({'|'.join(_SIGNAL_NAMES)})"
    name, signal = (
        tag.text("signame", pattern, f"BPM/ and one of {', '.join(_SIGNAL_NAMES)}").lower().split("/")
    )
    bpm = (name.removeprefix("li_mon_bpm_") or name).upper()
    if bpm not in owners:
        project.nodes[host].append(bpm)
    if owners.setdefault(bpm, host) != host:
        raise tag.error(f"{bpm} is already read by {owners[bpm]}")
    if tag.text("action", "[01]|on|off", "1, 0, on or off", "1").lower() in ("1", "on"):
        project.active.add((bpm, SIGNALS[_SIGNAL_NAMES.index(signal)]))
