"""The manual's tour, typed into a shell beside a whole facility."""

import re
import subprocess
import sys
from pathlib import Path

from tests.support.base import without_noise
from tests.support.facility import running_facility
from tests.support.waiting import wait_for

TOUR = Path(__file__).parents[2] / "docs" / "tour.md"


def steps():
    """Each command, with what the tour shows as its output."""
    for block in re.findall(r"```console\n(.*?)```", TOUR.read_text(), re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            yield step.partition("\n")[::2]


def squeezed(text):
    return "".join(text.split())


def test_every_command_of_the_tour_gives_what_it_shows(tmp_path):
    tools = tmp_path / "bin"  # without caRepeater, which would outlive the test
    tools.mkdir()
    for name in ("caget", "caput", "iocsuite"):
        (tools / name).symlink_to(Path(sys.executable).parent / name)
    with running_facility(tmp_path / "iocsuite-data") as facility:

        def gives(command, shown):
            result = subprocess.run(
                ["bash", "-c", command.replace("17665", str(facility.http_port))],
                cwd=tmp_path, env=facility.env | {"PATH": f"{tools}:/usr/bin:/bin"}, capture_output=True, text=True,
            )  # fmt: skip
            print(f"$ {command}\n{result.stdout[:300]}{result.stderr[-300:]}")
            # The wrappers of caget and caput hide exit codes.
            worked = result.returncode == 0 and (not command.startswith("caput") or "New :" in result.stdout)
            pattern = ".*".join(map(re.escape, squeezed(shown).split("…"))) if shown else ".*"
            return worked and re.fullmatch(pattern, squeezed(without_noise(result.stdout)))

        done = [wait_for(lambda step=step: gives(*step), timeout=40) for step in steps()]
    assert len(done) > 20
