"""The register map of each type of device."""

from dataclasses import replace
from typing import Any, Final

from drivers.udc.registers import Access, Register, RegisterMap

MOTORS: Final = 4
MULTIPLEXERS: Final = 4
CHANNELS: Final = 8  # of each multiplexer
CIRCUITS: Final = 4
ADC_FULL: Final = 32767  # a beam current at this count may be any amount higher

_SET: Final = Access.SETTING
_OFF_ON: Final = ("Off", "On")
_CLOSED_OPEN: Final = ("Closed", "Open")
_GAINS: Final = ("x1", "x10", "x100", "x1000")
_RAILS: Final = tuple(ADC_FULL * 10**power for power in range(len(_GAINS)))  # in pA
_MM: Final[dict[str, Any]] = {"units": "mm", "scale": 0.001, "precision": 3, "rated": True}
_TORR: Final[dict[str, Any]] = {"units": "Torr", "precision": 10, "limits": (1e-9, 1e3)}

HEADER: Final = (
    Register("TYPE", "B", "Type code of the firmware", deadband=None),
    Register("LOCAL", "B", "Local/remote switch", states=("Remote", "Local"), minor=("Local",)),
    Register("BOOTS", "H", "Starts of the controller"),
    Register("DI", "i", "32 digital inputs", deadband=None),
    Register("DO", "i", "32 digital outputs", deadband=None),
    Register("PIO", "H", "16 process inputs or outputs", deadband=None),
    Register("PIO_DIR", "H", "The PIO lines that are outputs", deadband=None),
)


def _command(name: str, description: str, verb: str) -> Register:
    return Register(name, "B", description, Access.COMMAND, states=("Idle", verb))


_RESET: Final = _command("RESET", "Clear the faults that have ended", "Reset")
_RELAY: Final = Register(
    "RELAY", "B", "Hard-wired interlock relay", states=("Tripped", "OK"), major=("Tripped",)
)
_LIMIT: Final = Register("LIMIT", "B", "Limit switch", states=("None", "Low", "High"), minor=("Low", "High"))
_UNSTABLE: Final = Register(
    "UNSTABLE", "B", "Stability check", states=("Stable", "Unstable"), major=("Unstable",)
)
_SPEED: Final = Register("SPEED_SP", "H", "Speed", _SET, "mm/s", 0.01, 2, (0.01, 200))
_TARGET: Final = Register("POS_SP", "i", "Position to go to", _SET, limits=(-0.05, 1.05), **_MM)
_POSITION: Final = Register("POS_RB", "i", "Position", limits=(0, 1), deadband=0.001, **_MM)


def _numbered(prefix: str, count: int, *registers: Register) -> list[Register]:
    return [
        replace(each, name=f"{prefix}{n}:{each.name}", gain=each.gain and f"{prefix}{n}:{each.gain}")
        for n in range(1, count + 1)
        for each in registers
    ]


def _doubts(*readings: str) -> Register:
    """A bit for each of these registers. Firmware without the check leaves it 0."""
    return Register("DOUBTS", "B", "Readings stuck or out of range", faults=readings)


def _supply(symbol: str, quantity: str, units: str) -> list[Register]:
    output: dict[str, Any] = {
        "units": units,
        "scale": 0.0001,
        "precision": 3,
        "limits": (-1, 1),
        "rated": True,
    }
    states = ("Off", "Starting", "On", "Ramping", "Reversing", "Stopping", "Tripped")
    return [
        Register("ON", "B", "Run the on or off sequence", _SET, states=_OFF_ON),
        _RESET,
        Register(f"{symbol}_SP", "i", f"{quantity}; its sign is the polarity", _SET, **output),
        Register("RATE_SP", "i", "Slow up and down", _SET, f"{units}/s", 0.0001, 3, (0.001, 1), True),
        Register("TOL_SP", "H", "Stability limit, of full scale", _SET, "ppm", limits=(50, 50_000)),
        Register("STATE", "B", "Sequence", states=states, major=("Tripped",)),
        Register("POLARITY", "B", "Polarity switch", states=("Positive", "Negative")),
        Register(f"{symbol}_RB", "i", f"Measured {quantity.lower()}", deadband=0.0001, **output),
        _UNSTABLE,
        Register("FAULTS", "B", "Latched interlocks", faults=("Overheated", "Door open", "External")),
    ]


_DRIVE: Final = _numbered(
    "M",
    MOTORS,
    _TARGET,
    _SPEED,
    _command("STOP", "Stop where it is", "Stop"),
    Register("KIND", "B", "Motor and position source", states=("Stepping", "AC"), deadband=None),
    _POSITION,
    Register("MOVING", "B", "The motor runs", states=("Still", "Moving")),
    _LIMIT,
    _UNSTABLE,
)

_CURRENTS: Final = _numbered(
    "MUX",
    MULTIPLEXERS,
    Register("GAIN_SP", "B", "Amplifier gain", _SET, states=_GAINS),
    Register("GAIN_RB", "B", "Gain of these readings", states=_GAINS),
    *(
        Register(f"CH{n}", "h", "Beam current", units="nA", precision=3, gain="GAIN_RB", deadband=2)
        for n in range(1, CHANNELS + 1)
    ),
)

_SCANNER: Final = (
    _command("SCAN", "Measure current against position", "Scan"),
    _command("STOP", "Stop, and discard a scan under way", "Stop"),
    Register("START_SP", "i", "Where a scan starts", _SET, limits=(0, 1), **_MM),
    Register("END_SP", "i", "Where a scan ends", _SET, limits=(0, 1), **_MM),
    _SPEED,
    Register("POINTS_SP", "H", "Points in a scan", _SET, limits=(2, 1000)),
    Register("GAIN_SP", "B", "Amplifier gain", _SET, states=_GAINS),
    Register("STATE", "B", "Sequence", states=("Idle", "Moving", "Scanning", "Returning")),
    _POSITION,
    replace(_LIMIT, minor=("High",)),  # it parks at the low one
    Register("CURRENT", "i", "Beam current", units="nA", scale=0.001, precision=3, rails=_RAILS, deadband=2),
    Register("SCANS", "H", "Finished scans"),
    Register("POINTS_RB", "H", "Points of the scan in memory", deadband=None),
)

_PROBE: Final = (
    *_SCANNER,
    Register("MODE", "B", "Scans, or a set position", _SET, states=("Auto", "Manual")),
    _TARGET,
)

_VACUUM: Final = (
    Register("PUMP", "B", "Run the start or stop sequence", _SET, states=_OFF_ON),
    Register("VALVE", "B", "Gate valve", _SET, states=("Close", "Open")),
    _RESET,
    Register("STATE", "B", "Sequence", states=("Stopped", "Roughing", "Spinning up", "Running", "Stopping")),
    Register("PRES", "f", "Chamber pressure", **_TORR),
    Register("FORE_PRES", "f", "Foreline pressure", **_TORR),
    Register("ROUGH_RB", "B", "Roughing pump", states=_OFF_ON),
    Register("TURBO_RB", "B", "Speed of the turbo pump", units="%", limits=(0, 100)),
    Register("VALVE_RB", "B", "Gate valve", states=_CLOSED_OPEN),
    _RELAY,
    Register("FAULTS", "B", "Latched interlocks", faults=("Pressure high", "Pump failed", "Pump overloaded")),
    _doubts("PRES", "FORE_PRES"),
)

_COOLING: Final = (
    _RESET,
    *_numbered(
        "C",
        CIRCUITS,
        Register("TEMP", "h", "Return water temperature", Access.STATUS, "degC", 0.1, 1, (0, 80), deadband=0.25),
        Register("FLOW", "H", "Water flow", Access.STATUS, "L/min", 0.1, 1, (0, 100), deadband=0.5),
    ),
    _RELAY,
    Register(
        "FAULTS", "B", "Latched interlocks",
        faults=tuple(f"C{n} {fault}" for fault in ("flow low", "too hot") for n in range(1, CIRCUITS + 1)),
    ),
    _doubts(*(f"C{n}:{reading}" for reading in ("TEMP", "FLOW") for n in range(1, CIRCUITS + 1))),
)  # fmt: skip

_STOPPER: Final = (
    Register("OPEN", "B", "Let the beam in", _SET, states=("Close", "Open")),
    Register("PERMIT", "H", "How long it may stay open from now", Access.GUARD, "ms", deadband=None),
    Register("CAUSE", "40s", "The latched first fault", Access.GUARD, deadband=None),
    Register("OPEN_RB", "B", "Position", states=_CLOSED_OPEN),
    Register(
        "CLOSED_BY", "B", "What last closed it", states=("Order", "Interlock", "Relay", "No permit", "Reset")
    ),
    _RELAY,
)

MAPS: Final = {
    type: RegisterMap(type, code, title, (*HEADER, *registers))
    for type, code, title, registers in (
        ("supply", 1, "Magnet supply", _supply("I", "Current", "A")),
        ("voltage", 2, "High-voltage supply", _supply("V", "Voltage", "kV")),
        ("drive", 3, "Drive", _DRIVE),
        ("slit", 4, "Slit", _DRIVE),
        ("current", 5, "Beam currents", _CURRENTS),
        ("profile", 6, "Profile monitor", _SCANNER),
        ("probe", 7, "Main probe", _PROBE),
        ("vacuum", 8, "Vacuum", _VACUUM),
        ("cooling", 9, "Cooling", _COOLING),
        ("stopper", 10, "Beam stopper", _STOPPER),
    )
}
