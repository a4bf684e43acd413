"""A private facility for system tests: the one that users' tests get."""

import subprocess
import sys

from iocsuite.testing import PrivateFacility

RunningFacility = running_facility = PrivateFacility


def iocsuite(*arguments, **options):
    """Run the command to its end."""
    command = [sys.executable, "-m", "iocsuite", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
