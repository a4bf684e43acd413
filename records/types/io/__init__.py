"""The records that have device support or soft links."""

from records.types.io.base import Io
from records.types.io.inputs import Input
from records.types.io.outputs import Output, output_wanted

__all__ = ["Input", "Io", "Output", "output_wanted"]
