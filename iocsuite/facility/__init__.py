"""A facility as its file describes it: its subsystems, hosts, addresses, records, screens and simulator."""

from pathlib import Path
from typing import Final

DEFAULT_DATA: Final = Path("iocsuite-data")
