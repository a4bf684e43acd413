"""The manual's tour, typed into a shell beside the built-in facility, which nothing else has touched."""

import pytest

from iocsuite.drills.files import choose
from tests.docs.pages import ROOT
from tests.docs.reader import follow
from tests.support.facility import running_facility


@pytest.mark.timeout(400)
def test_every_command_of_the_tour_gives_what_it_shows(tmp_path):
    with running_facility(tmp_path / "data") as facility:
        follow(ROOT / "docs" / "tour.md", tmp_path / "tour", facility)
        # It ends by suggesting the drills.
        for step in (step for entry in choose([]) for step in entry.drill.given):
            facility.expect(
                step.pv, **step.model_dump(exclude_unset=True, exclude={"expect"}) | {"within": 60}
            )
