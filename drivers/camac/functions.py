"""CAMAC function codes, and the addresses at which an ACC takes commands for its whole crate."""

from typing import Final

READ: Final = 0
TEST_LAM: Final = 8
CLEAR: Final = 9
CLEAR_LAM: Final = 10
WRITE: Final = 16
DISABLE: Final = 24
ENABLE: Final = 26
TEST: Final = 27

READS: Final = range(8)

# Station and subaddress.
CRATE_INITIALISE: Final = (28, 8)
CRATE_CLEAR: Final = (28, 9)
CRATE_INHIBIT: Final = (30, 9)
CRATE_DEMAND: Final = (30, 10)
CRATE_ANY_LAM: Final = (30, 11)
