"""The devices of a ring cyclotron, with the relay circuits that protect them without any computer."""

from collections.abc import Callable

# One contact of a hard-wired interlock: True while all is well.
Relay = Callable[[], bool]
