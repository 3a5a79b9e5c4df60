"""Every automatic choice, as one frozen value."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ..physics.damping import Relaxation, relaxation
from ..physics.medium import Medium

type Integrator = Literal["leapfrog", "runge_kutta", "crank_nicolson"]

# A plan is part of a checkpoint, in which these fields have other names.
_STORED_NAMES = {
    "requirements": "purpose",
    "integrator": "method",
    "cell_counts": "counts",
    "single_precision": "single",
    "highest_frequency": "highest",
    "has_active_region": "windowed",
}


@dataclass(frozen=True)
class Absorber:
    """A matched layer whose damping grows as depth to this power, and takes `nepers` one way, head-on."""

    cells: int
    nepers: float
    power: int


@dataclass(frozen=True)
class Capturing:
    """Attributes:
    slope: The greatest |f'|, up to the pressure `peak`.
    viscosity: The most, in seconds, that the steps can bear; 0 until their limit has been measured.
    """

    slope: float
    peak: float
    viscosity: float = 0.0


@dataclass(frozen=True)
class Requirements:
    """What the solves are for.

    Attributes:
        deadlines: The last time wanted from each sensor. A sensor that is left out is not wanted.
        whole_field: Every node is wanted, to the end.
        harmonics: The highest frequency in Hz that a map will show, or 0.
        seeks_f: f is unknown, and may be stronger than the problem's own. Derivatives will be taken.
        slack: The seconds by which a fit may shorten a path, by moving its ends or its layers.
        front: The greatest pressure, if data or an earlier run show a front; else 0.
        period: That of the wave in that earlier run, for want of a source that oscillates.
        spectrum: The largest share of its energy that any fitted trace has in each band (see `measured_spectrum`).
            It is empty where the data cannot tell.
    """

    deadlines: dict[str, float] = field(default_factory=dict)
    whole_field: bool = True
    harmonics: float = 0.0
    seeks_f: bool = False
    slack: float = 0.0
    front: float = 0.0
    period: float = 0.0
    spectrum: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """Attributes:
    counts: Cells along each axis of a built-in mesh.
    single: Step in single precision.
    highest: The top of the band that matters, in Hz.
    accuracy: What was aimed at, or None where the case states its mesh instead.
    peak: The expected greatest pressure, or 0 where nothing tells.
    safety: The part of the longest stable step to take, which leaves room for f to speed the wave up.
    windowed: Step only the cells that can matter to `requirements`.
    compiled_layers: The kernel applies the absorbers, and not sparse matrices.
    version_1: The cells, their ranks and the fit of a power law of loss are those of a checkpoint of that format.
    refinements: How often a measured error has made it finer.
    real_density: Loss acts on the compressibility. It is false only for a checkpoint from the time when loss acted on
        the density, which is finished as it was begun.
    """

    requirements: Requirements
    integrator: Integrator
    degree: int
    cell_counts: list[int]
    steps: int
    single_precision: bool
    absorbers: dict[str, Absorber]
    highest_frequency: float
    accuracy: float | None
    peak: float
    safety: float
    has_active_region: bool
    compiled_layers: bool
    version_1: bool = False
    refinements: int = 0
    capturing: Capturing | None = None
    real_density: bool = True

    @property
    def scheme(self) -> str:
        return "implicit" if self.integrator == "crank_nicolson" else "explicit"

    def loss(self, medium: Medium, end: float) -> Relaxation:
        return relaxation(medium, end, end / self.steps, self.highest_frequency, not self.version_1)

    def to_json(self) -> str:
        return json.dumps({_STORED_NAMES.get(name, name): value for name, value in asdict(self).items()})

    @staticmethod
    def from_json(text: str) -> "Plan":
        field_names = {stored: name for name, stored in _STORED_NAMES.items()}
        keys: dict[str, Any] = {field_names.get(key, key): value for key, value in json.loads(text).items()}
        keys.setdefault("real_density", False)
        keys["absorbers"] = {name: Absorber(**absorber) for name, absorber in keys["absorbers"].items()}
        keys["capturing"] = Capturing(**keys["capturing"]) if keys.get("capturing") else None
        keys["requirements"] = Requirements(**keys["requirements"])
        return Plan(**keys)
