"""What a record means, declared beside it, so that nothing has to guess from its name.

Each declaration is an info tag, and returns the record.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, Final, Literal, NamedTuple, TypeVar

from records import Record

R = TypeVar("R", bound=Record)

INTERLOCK: Final = "interlock"
SAFE: Final = "safeOrders"
BUTTON: Final = "button"  # each 1 that is written is an order, and 0 is none
SETTING: Final = "setting"
CONTROLS: Final = "controls"
DEVICE: Final = "device"  # the ONLINE record of the device that it hangs on: see `DeviceStatus`

# "unless_zero" is for a setting whose leaving zero switches something on, such as the gun's rate.
Restore = Literal["always", "unless_zero", "never"]


class Inhibit(NamedTuple):
    """A restore leaves a setting alone while `pv` has a bit of `mask` set or, with `when_clear`, has none."""

    pv: str
    reason: str  # completes "is not written: ..."
    mask: int = -1
    when_clear: bool = False


def tag(record: R, name: str, text: str) -> R:
    record.info = {**record.info, name: text}
    return record


def declared(record: Record, name: str) -> Any:
    """The content of a tag that holds JSON, or None."""
    return json.loads(record.info[name]) if name in record.info else None


def interlock(record: R) -> R:
    """A permit, a latch, or a reading that one rests on. Clients may change no field of it but DESC."""
    return tag(record, INTERLOCK, "YES")


def safe_order(record: R, *values: float, field: str = "VAL") -> R:
    """Putting one of these values makes the machine safer, so DISP does not lock it out."""
    return tag(record, SAFE, json.dumps((declared(record, SAFE) or {}) | {field: values}))


def safe_values(record: Record, field: str = "VAL") -> list[float]:
    return list((declared(record, SAFE) or {}).get(field, ()))


def setting(
    record: R,
    readback: Record | str | None = None,
    *,
    tolerance: float | None = None,
    early: bool = False,
    restore: Restore = "always",
    inhibits: Sequence[Inhibit] = (),
) -> R:
    """It belongs in a machine state. `early` is for a speed or a ramp rate, which goes before what it governs.

    The default tolerance of a readback is 0.5% of the setting's range.
    """
    name = readback.NAME if isinstance(readback, Record) else readback
    meaning = {
        "readback": name,
        "tolerance": tolerance,
        "early": early,
        "restore": restore,
        "inhibits": inhibits,
    }
    return tag(record, SETTING, json.dumps(meaning))


def controls(record: R, pvs: Iterable[str]) -> R:
    """While `record` is not 0, its IOC writes these PVs of other IOCs, and a restore must leave them alone."""
    return tag(record, CONTROLS, json.dumps(list(pvs)))
