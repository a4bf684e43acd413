import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iocsuite.drills.files import choose, read_drills
from iocsuite.drills.model import Step
from iocsuite.userio.errors import UserError
from tests.support.facility import iocsuite

# Every later release must open this as it stands.
VERSION_1 = """
version = 1
[drills.all]
description = "Every key, in µs"
needs = ["telv"]
restore = ["C"]
given = [{ expect = "A", severity = "NO_ALARM" }]
steps = [
    { note = "A" },
    { at = 0.5, put = "B", value = [1, 2.5], within = 9, wait = false, restore = false },
    { put = "B", value = "Open", refused = true },
    { at = 1, expect = "A", equals = 1, tolerance = 0.1, relative = true, within = 2, hold = 3 },
    { expect = "A", above = 1, below = 2 },
    { expect = "A", contains = "x" },
]
cleanup = [{ put = "B", value = true }]
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("drills") / "mine.toml"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_drills(path)

    return read


def steps(*texts):
    return "[drills.d]\nsteps = [" + ", ".join(f"{{ {text} }}" for text in texts) + "]"


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_version_1_file_opens(read, encoding, newline):
    ((name, _, drill),) = read(VERSION_1.replace("\n", newline).encode(encoding))
    assert (name, drill.description, drill.pvs) == ("all", "Every key, in µs", ["A", "B", "C"])
    assert (drill.steps[1].value, drill.steps[3].hold, drill.cleanup[0].value) == ((1, 2.5), 3, 1)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("version = 2", "version: expected 1, found 2"),
        ("[drill.d]", "did you mean drills?"),
        ("", "expected a table [drills.NAME]"),
        ("version = 1\n# µs".encode("cp1252"), "line 2 is not UTF-8"),
        ("[drills.d", "(at end of document)"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("#" * 2_000_000, "at most 1 MB"),
        (steps('expect = "A", equal = 1'), "drills.d.steps[0].equal: unknown key; did you mean equals?"),
        (steps('expect = "A"'), "expect needs one of"),
        (steps('put = "A"'), "put needs a value"),
        (steps('put = "A", value = 1'), "could not fail"),
        (steps('put = "A", expect = "A"'), "exactly one of"),
        (steps('put = "A", value = 1, hold = 2'), "hold does not go with put"),
        (steps('expect = "A", equals = nan'), "expected a number, a text"),
        (steps('expect = "A", above = true'), "above: expected a number"),
        (steps('expect = "A", above = 1, within = "2 s"'), "within: expected a number"),
        (steps('expect = "A", above = 2, below = 1'), "above must be less than below"),
        (steps('expect = "A", equals = "x", tolerance = 1'), "tolerance is for numbers"),
        (steps('expect = "A", above = 1, relative = true'), 'needs an earlier { note = "A" }'),
        (steps('expect = "A", above = 1, at = 2', 'note = "A", at = 1'), "must not go back"),
        (steps('expect = "A", above = 1') + '\nneeds = ["tevl"]', "did you mean telv?"),
        (steps('expect = "A", above = 1') + '\ngiven = [{ put = "A", value = 1 }]', "given only looks"),
    ],
    ids=lambda text: ascii(text[-30:]),
)
def test_a_mistake_is_named_with_its_place(read, content, complaint):
    with pytest.raises(UserError, match=r"mine\.toml: ") as caught:
        read(content)
    assert complaint in str(caught.value)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats(-9, 9) | st.text(max_size=3), st.lists, max_leaves=3
)


@given(st.lists(st.dictionaries(st.sampled_from(list(Step.model_fields)), VALUES, max_size=4), max_size=3))
def test_any_steps_are_read_or_refused(read, tables):
    with contextlib.suppress(UserError):
        (entry,) = read(
            steps(*(", ".join(f"{k} = {json.dumps(v)}" for k, v in each.items()) for each in tables))
        )
        assert all(entry.drill.pvs)


def test_arguments_are_files_folders_names_and_globs(tmp_path):
    for name in ("a", "b"):
        (tmp_path / f"{name}.toml").write_text(steps('expect = "A", above = 1').replace(".d]", f".{name}1]"))

    def names(*arguments):
        return [entry.name for entry in choose([str(each) for each in arguments])]

    assert names(tmp_path, tmp_path / "a.toml") == ["a1", "b1"]
    assert names("b*", tmp_path) == ["b1"]
    assert names("udc*", "telv-leak") == ["udc-unstable-supply", "telv-leak"]
    with pytest.raises(UserError, match="did you mean telv-leak"):
        names("telv-leek")
    (tmp_path / "c.toml").write_text((tmp_path / "a.toml").read_text())
    with pytest.raises(UserError, match="both have a drill named a1"):
        names(tmp_path)


def test_the_shipped_drills_can_be_copied_as_one_file(read):
    copied = read(iocsuite("drill", "--show").stdout)
    assert [entry.drill for entry in copied] == [entry.drill for entry in choose([])]


def test_the_manuals_example_opens(read):
    manual = (Path(__file__).parents[3] / "docs" / "drills.md").read_text()
    (entry,) = read(manual.split("```toml")[1].split("```")[0])
    assert entry.drill.steps[0].at == 0.5
