"""The [feedback] table of the facility file."""

from typing import Annotated, Final, NamedTuple, Self

from pydantic import Field, model_validator

from iocs.config import NamePart, Table

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_:;<>\[\]+-]{1,50}$")]
_GO: Final = 3  # of a motor's SPMG


class Lock(NamedTuple):
    """An actuator may be written only while `pv` has the value `free`."""

    pv: str
    free: int
    reason: str


class Drive(NamedTuple):
    """The setpoint PV and the readback PV of one actuator."""

    setpoint: str
    readback: str
    is_motor: bool = False

    @property
    def locks(self) -> list[Lock]:
        name = self.setpoint
        motor = [
            Lock(f"{name}.SET", 0, f"{name} is in SET mode"),  # a put would recalibrate it
            Lock(f"{name}.SPMG", _GO, f"SPMG of {name} is not Go"),
        ]
        return [Lock(f"{name}.DISP", 0, f"{name} is locked out by DISP"), *(motor if self.is_motor else ())]


class Loop(Table):
    """The numbers are the first values of PVs, which are autosaved from then on."""

    tolerance: float = Field(gt=0, le=10)  # mm
    gain: float = Field(default=0.7, ge=0, le=1)
    period: float = Field(default=0.5, ge=0.1, le=3600)
    step: float = Field(gt=0, le=1000)  # the most in one correction, in the actuators' units
    probe: float = Field(gt=0, le=1000)  # each way, to measure the response

    @property
    def readings(self) -> list[tuple[str, str]]:
        """The BPM and plane of each."""
        raise NotImplementedError

    @property
    def drives(self) -> list[Drive]:
        raise NotImplementedError


class Section(Loop):
    """An orbit loop: the steerers that hold the beam on target at some BPMs."""

    steerers: tuple[Name, Name]
    bpms: tuple[Name, Name]
    tolerance: float = Field(default=0.03, gt=0, le=10)
    step: float = Field(default=0.3, gt=0, le=1000)
    probe: float = Field(default=0.3, gt=0, le=1000)

    @property
    def readings(self) -> list[tuple[str, str]]:
        return [(bpm, plane) for plane in "XY" for bpm in self.bpms]

    @property
    def drives(self) -> list[Drive]:
        return [
            Drive(f"{name}{plane}:I_SP", f"{name}{plane}:I_RB") for plane in "XY" for name in self.steerers
        ]


class Energy(Loop):
    """The energy loop: the motor that holds the beam on target at one BPM."""

    motor: Name
    bpm: Name
    settled: NamePart  # the section whose orbit must be within twice its tolerance
    tolerance: float = Field(default=0.3, gt=0, le=10)
    step: float = Field(default=1.0, gt=0, le=1000)
    probe: float = Field(default=2.0, gt=0, le=1000)

    @property
    def readings(self) -> list[tuple[str, str]]:
        return [(self.bpm, "X")]

    @property
    def drives(self) -> list[Drive]:
        return [Drive(self.motor, f"{self.motor}.RBV", is_motor=True)]


class FeedbackConfig(Table):
    """The orbit loops and the energy loop, with the settings that they share."""

    sections: dict[NamePart, Section] = Field(min_length=1, max_length=20)  # in the order of the beam
    energy: Energy | None = None
    gun: Name = "LI:GUN"  # its ON and RATE_SP say when a shot is overdue
    least_charge: float = Field(default=0.1, gt=0)  # nC
    settle: float = Field(
        default=0.02, ge=0, le=60
    )  # seconds from a correction to the first shot that counts

    @property
    def loops(self) -> dict[str, Loop]:
        return {**self.sections, **({} if self.energy is None else {"ENERGY": self.energy})}

    @model_validator(mode="after")
    def _check_loops(self) -> Self:
        if "ENERGY" in self.sections:
            raise ValueError("a section cannot be named ENERGY")
        if self.energy is not None and self.energy.settled not in self.sections:
            raise ValueError(f"expected energy.settled to be one of {', '.join(self.sections)}")
        for what in ("steerers", "bpms"):
            names = [name for section in self.sections.values() for name in getattr(section, what)]
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"{twice[0]} is among the {what} twice")
        return self
