"""The manual's tour, typed into a shell beside the built-in facility, which nothing else has touched."""

import pytest

from tests.docs.pages import ROOT
from tests.docs.reader import follow
from tests.support.facility import running_facility


@pytest.mark.timeout(400)
def test_every_command_of_the_tour_gives_what_it_shows(tmp_path):
    with running_facility(tmp_path / "data") as facility:
        follow(ROOT / "docs" / "tour.md", tmp_path / "tour", facility)
