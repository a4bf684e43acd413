"""Follows a page of the manual from top to bottom, as its reader would."""

import shutil
from pathlib import Path

from tests.docs.formats import READERS
from tests.docs.not_run import excuses
from tests.docs.pages import blocks
from tests.docs.scenes import SCENES
from tests.docs.terminal import Terminal

# Stand-ins for the reader's own files, which the pages name but do not show.
_FILES = Path(__file__).parent / "files"


def scenes(block):
    return [key for key in SCENES if key[0] == block.page and key[1] in block.text]


def follow(page, folder, facility, timeout=60):
    """Raises AssertionError, with the page and line, at the first example that does not work."""
    with Terminal(page.name, folder, facility, timeout) as terminal:
        shutil.copytree(_FILES, folder, dirs_exist_ok=True)
        for block in blocks(page):
            try:
                _try(block, terminal)
                terminal.stop()
            except Exception as error:
                raise AssertionError(f"{block.page}:{block.line}: {error}") from error


def _try(block, terminal):
    if found := scenes(block):
        SCENES[found[0]](terminal, block.text)
    elif block.language in ("sh", "console"):
        terminal.type(block.text, block.language)
    elif block.language == "python":
        terminal.run(terminal.script(block.text))
    elif block.language in READERS:
        terminal.save(name := f"example.{block.language}", block.text)
        READERS[block.language](terminal.folder / name)
    else:
        assert excuses(block.page, block.text), (
            f"nothing runs a block of the language {block.language!r}: give it one of sh, console, python, "
            f"{', '.join(READERS)}, or a scene in tests/docs/scenes.py, or a reason in not_run.py"
        )
