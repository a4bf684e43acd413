"""What can be checked in the manual without running it: links, headings, and the names of commands, flags and PVs."""

import fnmatch
import re
import shlex
from pathlib import Path

import pytest
import typer

from iocsuite.cli import app
from iocsuite.facility.catalog import build_ioc
from iocsuite.facility.file import Facility
from iocsuite.facility.site import Site
from tests.docs.pages import PAGES, ROOT, blocks, prose, steps

SUBSYSTEMS = ["telv", "rf", "udc", "preacc", "optvme", "mcu", "bpm", "feedback", "linac"]
HEADINGS = [
    "Try it", "How it works", "PVs", "Faults", "Facility file", "Protocol", "The paper and our choices", "Figures",
    "Limits",
]  # fmt: skip


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def commands(start):
    """Those of the examples, and those that the text quotes."""
    for page in PAGES:
        found = [" ".join(text.split()) for text in quoted(prose(page))]
        for block in blocks(page):
            if block.language in ("sh", "console"):
                found += [step.command for step in steps(block.language, block.text)]
        for line in found:
            if line.startswith(start):
                own = re.split(r" [|>;&] ?", re.sub(r"\$\(.*?\)", "", line))[0]
                yield page.name, shlex.split(own, comments=True)


def flags(words):
    return {match[1] for word in words if (match := re.match(r"\[?(--?[a-z][\w-]*)", word))}


def tables(page):
    for text in re.findall(r"(?m)(?:^\|.*\n)+", prose(page)):
        header, _, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in text.splitlines())
        yield header, rows


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_names_every_page():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page.name, target, anchor)
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_fence_is_closed():
    assert [page.name for page in PAGES if "```" in prose(page)] == []


@pytest.mark.parametrize("name", SUBSYSTEMS)
def test_the_subsystems_pages_have_one_order(name):
    headings = re.findall(r"(?m)^## (.*)", prose(ROOT / "docs" / f"{name}.md"))
    assert headings == [heading for heading in HEADINGS if heading in headings]
    assert {"Try it", "Faults", "The paper and our choices", "Limits"} <= set(headings)


def test_every_iocsuite_command_and_flag_exists():
    shown, top = list(commands("iocsuite ")), typer.main.get_command(app)
    assert len(shown) > 50
    for page, (_, *words) in shown:
        command = top
        while words and hasattr(command, "commands") and words[0][0].isalpha():
            assert words[0] in command.commands, (page, words)
            command = command.commands[words.pop(0)]
        known = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert command.name == "ioc" or flags(words) <= known | {"--help"}, (page, command.name, words)


def test_every_benchmark_is_in_the_index_and_has_the_flags_shown():
    sources = {path.stem: path.read_text() for path in (ROOT / "benchmarks").glob("*.py")}
    known = {
        name: set(re.findall(r'add_argument\(\s*"(--[\w-]+)"', source))
        for name, source in sources.items()
        if "ArgumentParser(" in source
    }
    ((_, rows),) = tables(ROOT / "docs" / "figures.md")
    indexed = [" ".join(quoted(row[0] + row[2])).split() for row in rows]
    assert sorted(name for name, *_ in indexed) == sorted(known)
    shown = [words[2:] for _, words in commands("python -m benchmarks.") if words[2] != "benchmarks.…"]
    shown += [words for name in known for _, words in commands(f"{name} ")]
    for name, *words in indexed + shown:
        assert flags(words) <= known[name.removeprefix("benchmarks.")], (name, words)


class Served:
    """The PVs of the built-in facility. In a name, `*`, `?`, `<station>` and `NAME` stand for others."""

    def __init__(self):
        facility = Facility.read(None)
        site = Site(facility, Path("unused"), tuple(facility.names), listing=True)
        self._iocs = [
            ioc for name in ("simulator", *site.names) if (ioc := build_ioc(name, site)) is not None
        ]
        self._names = [name for ioc in self._iocs for name in ioc.records]
        self._areas = {name.partition(":")[0] for name in self._names}

    def claims(self, text):
        """Whether it looks like one of them, or like the start of one."""
        return bool(re.fullmatch(r"\w+:\S*", text)) and text.partition(":")[0] in self._areas

    def __contains__(self, name):
        pattern = re.sub(r"<\w+>|(?<=:)NAME(?=:)", "*", name)
        if set(pattern) & set("*?"):
            return bool(fnmatch.filter(self._names, pattern))
        return any(ioc.channel(name) for ioc in self._iocs)


@pytest.fixture(scope="module")
def served():
    return Served()


def test_every_pv_in_the_text_is_served(served):
    names = {(page.name, text) for page in PAGES for text in quoted(prose(page)) if served.claims(text)}
    assert len(names) > 100
    wrong = [
        (page, name) for page, name in names if name not in served and f"{name.rstrip('.')}*" not in served
    ]
    assert sorted(wrong) == []


def meanings(name, prefix, first):
    """In a cell a name follows the column's prefix, or takes the place of the end of the cell's first name."""
    yield from (prefix + name, f"{prefix}{name}_RB")
    for cut in re.finditer(":", first):
        yield first[: cut.end()] + name


def test_every_pv_in_a_table_is_served(served):
    """A column lists PVs if its title is PV, or starts with their prefix."""
    wrong, count = [], 0
    for page in PAGES:
        for header, rows in tables(page):
            for column, title in enumerate(header):
                prefix = title.split("`")[1] if title.startswith(" `") else ""
                if not (served.claims(prefix) or title == " PV "):
                    continue
                for names in filter(None, (quoted(row[column]) for row in rows)):
                    count += len(names)
                    for name in names:
                        if not any(each in served for each in meanings(name, prefix, prefix + names[0])):
                            wrong.append((page.name, prefix, name))
    assert wrong == [] and count > 400
