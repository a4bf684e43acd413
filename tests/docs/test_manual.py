"""The manual's links, commands, PV names and examples, against the product."""

import ast
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from iocsuite.cli import app
from iocsuite.facility import Facility
from iocsuite.process import build_ioc
from iocsuite.site import Site

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(*languages):
    for page in PAGES:
        for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            if language in languages:
                yield page.name, text


def commands(*programs):
    for page, text in blocks("sh", "console", "bash"):
        for line in text.replace("\\\n", " ").splitlines():
            line = line.removeprefix("$ ")
            if line.startswith(tuple(f"{program} " for program in programs)):
                yield page, shlex.split(re.split(r" [|>;&] ?", line)[0], comments=True)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_names_every_page():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists() and (not anchor or anchor in anchors(path)), (page.name, target, anchor)
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_every_iocsuite_command_and_flag_exists():
    shown = list(commands("iocsuite"))
    assert len(shown) > 20
    for page, (_, *words) in shown:
        command = typer.main.get_command(app)
        while words and hasattr(command, "commands") and not words[0].startswith("-"):
            assert words[0] in command.commands, (page, words)
            command = command.commands[words.pop(0)]
        flags = {word.partition("=")[0] for word in words if re.match(r"--?[a-z]", word)}
        known = {
            flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)
        }
        assert command.name == "ioc" or flags <= known | {"--help"}, (page, command.name, flags)


def test_every_facility_pv_in_a_command_is_served():
    facility = Facility.read(None)
    site = Site(facility, Path("unused"), tuple(facility.names), listing=True)
    iocs = [ioc for name in ("simulator", *site.names) if (ioc := build_ioc(name, site)) is not None]
    areas = {name.partition(":")[0] for ioc in iocs for name in ioc.records}
    words = {word for _, command in commands("caget", "caput", "camonitor") for word in command}
    names = {word for word in words if ":" in word and word.partition(":")[0] in areas}
    assert len(names) > 30
    assert sorted(name for name in names if not any(ioc.channel(name) for ioc in iocs)) == []


@pytest.mark.parametrize(("language", "parse"), [("python", ast.parse), ("toml", tomllib.loads)])
def test_examples_are_well_formed(language, parse):
    assert all(parse(text) for _, text in blocks(language))
