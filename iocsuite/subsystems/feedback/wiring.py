"""What stands behind the names that feedback uses, as the other subsystems' tables say."""

from iocs.bpm.config import Monitor
from iocs.bpm.project import ProjectError, project_of
from iocs.feedback.config import FeedbackConfig
from iocsuite.facility.site import Site


def hardware_of(config: FeedbackConfig, site: Site) -> dict[str, object]:
    """By the name of a BPM or a setpoint: its place, and the calibration on which a response rests."""
    facility = site.facility
    hardware: dict[str, object] = {}
    if "optvme" in facility.names:
        optvme = facility.config("optvme")
        for name, magnet in optvme.magnets.items():
            place = optvme.place_of(magnet.board)
            hardware[f"{name}:I_SP"] = [place, magnet.channel, magnet.amps_per_volt, magnet.offset]
    if "bpm" in facility.names:
        bpm = facility.config("bpm")
        try:
            places = project_of(bpm, facility.folder).wiring(bpm)
        except ProjectError:
            places = {}  # the BPM IOC reports it
        for name, place in places.items():
            monitor = bpm.monitors.get(name, Monitor())
            hardware[f"LI:BPM:{name}"] = [place, monitor.cx, monitor.cy]
    if "mcu" in facility.names and config.energy is not None:
        for name, unit in facility.config("mcu").units.items():
            if config.energy.motor.startswith(f"LI:{name}:"):
                hardware[config.energy.motor] = unit.address
    return hardware
