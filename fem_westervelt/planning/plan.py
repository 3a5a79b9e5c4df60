"""The plan of a finite element solve: every automatic choice, as one frozen value that a checkpoint can store."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from ..physics.damping import Relaxation, StrongLoss, relaxation
from ..physics.medium import Medium

type Integrator = Literal["leapfrog", "runge_kutta", "crank_nicolson"]

# These fields of the classes below have other keys in a checkpoint's JSON. The keys must never change.
_STORED_NAMES = {
    "requirements": "purpose",
    "integrator": "method",
    "cell_counts": "counts",
    "single_precision": "single",
    "highest_frequency": "highest",
    "peak_pressure": "peak",
    "safety_factor": "safety",
    "has_active_region": "windowed",
    "simple_approximations": "version_1",
    "map_frequency": "harmonics",
    "fits_f": "seeks_f",
    "time_margin": "slack",
    "front_pressure": "front",
    "front_period": "period",
}


@dataclass(frozen=True)
class Absorber:
    """A perfectly matched layer, `cells` thick, whose damping grows as the depth to a `power`.

    A wave at normal incidence loses `nepers` in crossing it once.
    """

    cells: int
    nepers: float
    power: int


@dataclass(frozen=True)
class ShockCapturing:
    """The scale and the cap of the artificial viscosity that captures shocks.

    Attributes:
        slope: The greatest |f'| in 1/Pa, for pressures up to `peak`.
        viscosity: The greatest viscosity, in seconds, that leaves the steps stable. It is 0 until that is measured.
    """

    slope: float
    peak: float
    viscosity: float = 0.0


@dataclass(frozen=True)
class Requirements:
    """What the solves have to deliver.

    Attributes:
        deadlines: The last time that is needed from each sensor. A sensor that is left out is not needed.
        whole_field: Whether every node is needed, up to the end.
        map_frequency: The highest frequency in Hz that a map will show, or 0.
        fits_f: Whether f is unknown. It may then be stronger than the problem's, and derivatives will be taken.
        time_margin: The seconds by which a fit may shorten a path, by moving its ends or its layers.
        front_pressure: The greatest pressure if data or an earlier run show a shock front, or else 0.
        front_period: The period of the wave in that earlier run, which is used if no source oscillates.
        spectrum: For each frequency band, the largest share of its energy that any fitted trace has there.
            It is empty if the data do not determine that.
    """

    deadlines: dict[str, float] = field(default_factory=dict)
    whole_field: bool = True
    map_frequency: float = 0.0
    fits_f: bool = False
    time_margin: float = 0.0
    front_pressure: float = 0.0
    front_period: float = 0.0
    spectrum: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Plan:
    """The discretisation in space and time. With the problem, it determines the discrete model.

    Attributes:
        cell_counts: The number of cells along each axis of a built-in mesh. It is empty for a mesh file.
        absorbers: The layer on each absorbing side.
        highest_frequency: The top of the band that matters, in Hz.
        accuracy: The relative error that was aimed at, or None if the case states its mesh instead.
        peak_pressure: The expected greatest pressure, or 0 if that is not known.
        safety_factor: The fraction of the longest stable step to take, which allows for f to speed the wave up.
        has_active_region: Whether to step only the cells that can matter to the `requirements`.
        compiled_layers: Whether the kernel applies the absorbing layers, in place of sparse matrices.
        simple_approximations: Whether a power law of loss is fitted by its attenuation alone, and a 3D bowl is
            interpolated. Otherwise the phase speed is fitted too, and the bowl by least squares.
        refinements: How often the plan has been refined because of a measured error.
        capturing: The settings of shock capturing, if that is on.
        real_density: Whether loss acts on the compressibility. It is false only for a checkpoint from the time when
            loss acted on the density, which is finished as it was begun.
        strong_loss: How a loss as strong as that of bone is represented, or None if no medium has one.
        splits_layers: Whether a thin layer gets further cells if the accuracy needs them. It is false only for a
            checkpoint from before that rule.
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
    peak_pressure: float
    safety_factor: float
    has_active_region: bool
    compiled_layers: bool
    simple_approximations: bool = False
    refinements: int = 0
    capturing: ShockCapturing | None = None
    real_density: bool = True
    strong_loss: StrongLoss | None = None
    splits_layers: bool = True

    @property
    def scheme(self) -> str:
        return "implicit" if self.integrator == "crank_nicolson" else "explicit"

    def loss(self, medium: Medium, end: float) -> Relaxation:
        """Return the sum of exponentials that stands for a uniform medium's loss, in a run that lasts until `end`."""
        fits_phase, is_leapfrog = not self.simple_approximations, self.integrator == "leapfrog"
        return relaxation(
            medium, end, end / self.steps, self.highest_frequency, fits_phase, self.strong_loss, is_leapfrog
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self, dict_factory=lambda items: {_stored_name(name): value for name, value in items}))

    @staticmethod
    def from_json(text: str) -> "Plan":
        plan = _arguments(Plan, json.loads(text))
        plan.setdefault("real_density", False)
        plan.setdefault("splits_layers", False)
        plan["requirements"] = Requirements(**_arguments(Requirements, plan["requirements"]))
        plan["absorbers"] = {side: Absorber(**_arguments(Absorber, keys)) for side, keys in plan["absorbers"].items()}
        if plan.get("capturing"):
            plan["capturing"] = ShockCapturing(**_arguments(ShockCapturing, plan["capturing"]))
        if plan.get("strong_loss"):
            plan["strong_loss"] = StrongLoss(**plan["strong_loss"])
        return Plan(**plan)


def _stored_name(name: str) -> str:
    return _STORED_NAMES.get(name, name)


def _arguments(cls: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the stored values of a dataclass's fields by their names. An older plan lacks the later fields."""
    names = {_stored_name(member.name): member.name for member in fields(cls)}
    return {names[key]: value for key, value in stored.items()}
