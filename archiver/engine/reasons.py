"""Why a sample was not stored. These names are kept in the store and shown in reports."""

from typing import Final

TIMESTAMP_REASONS: Final = ("before_1991", "in_the_future", "in_the_past", "out_of_order", "same_timestamp")
THINNED: Final = "thinned_by_scan"  # asked for, and so not a loss
BUFFER_FULL: Final = "buffer_full"
