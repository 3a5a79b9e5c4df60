"""What a reconstruction returns."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, rms
from ..errors import InputError
from ..models.records import Discretisation
from ..physics.nonlinearity import Nonlinearity, as_nonlinearity, from_pieces
from ..quantities.coefficient import is_true_at
from ..quantities.fitted_source import FittedSource
from ..quantities.piecewise import Piecewise
from ..quantities.signatures import ShortHelp
from ..quantities.voxel_field import VoxelField

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECISIVE = 5.0  # This log Bayes factor gives odds of 150 to 1.


@dataclass(frozen=True, eq=False)
class Fit:
    """One sensor's data and the model's, against time or against the length along a curve.

    Attributes:
        averaged: How many samples of a long record each datum is the mean of.
    """

    in_time: bool
    abscissa: Array
    data: Array
    model: Array
    averaged: float = 1.0


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """An unknown function other than f, such as a waveform, with its pointwise standard deviation.

    Attributes:
        coordinates: The points of `value`, by the name of each coordinate, like "time".
        shape_std: `std` without the part that is only a shift of the whole function.
        phase, phase_std: For a frequency response, whose `value` is a magnitude, its phase in radians.
        quantity, unit: What `value` is, for a function across a face.
    """

    coordinates: dict[str, Array]
    value: Array
    std: Array
    shape_std: Array
    phase: Array | None = None
    phase_std: Array | None = None
    quantity: str = ""
    unit: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMap(FittedFunction, metaclass=ShortHelp):
    """An unknown map of B/A or of the sound speed, at every point of a regular grid, with its standard deviation.

    The arrays are flat, and `reshape(shape)` indexes them by x, y and z. The map is multilinear between the points.
    Where it was not fitted, it is the prior's mean and its `std` is 0.

    Attributes:
        is_fitted: Whether each point was fitted.
        coverage: How much of the stated prior's variance the data remove at each point. It is 0 where no beam went.
        prior: "smooth" or "edges".
        prior_mean, prior_std: The prior as it was stated.
        correlation_length, strength: The length in metres and the deviation that the data chose for the smooth prior.
        regions: The "value" and the "std" of the mean over each region that the case names.
        errors: Samples of the posterior less `value`, with the shape (fitted points, samples).
    """

    shape: list[int]
    is_fitted: Array
    coverage: Array
    prior: str
    prior_mean: float
    prior_std: float
    correlation_length: float
    strength: float
    regions: dict[str, dict[str, float]]
    errors: Array

    def __repr__(self) -> str:
        return f"<FittedMap: {self.quantity} at {' × '.join(map(str, self.shape))} points>"

    @property
    def points(self) -> Array:
        """The points of the grid in metres, with the shape (points, dimension)."""
        return np.column_stack(list(self.coordinates.values()))

    @property
    def pixel_size(self) -> float:
        """The spacing of the grid in metres."""
        return float(np.ptp(self.coordinates["x"]) / (self.shape[0] - 1))

    def mean_over(self, where: str | Callable[..., Any] | None = None) -> tuple[float, float]:
        """Return the mean over the fitted points at which a formula or a function of x, y and z is true, and its std.

        The errors of neighbouring points are correlated, so that deviation does not follow from `std`.
        """
        chosen = is_true_at(1 if where is None else where, self.points[self.is_fitted])
        if not chosen.any():
            raise InputError("where: is true at no fitted point of the map. Its x, y and z are in metres; check it.")
        return float(self.value[self.is_fitted][chosen].mean()), rms(self.errors[chosen].mean(axis=0, dtype=float))

    def to_medium(self) -> VoxelField:
        """Return the map as a value for `b_over_a` or `sound_speed` of another `Medium`."""
        voxel = np.full(len(self.shape), self.pixel_size)
        return VoxelField(self.value.reshape(self.shape), voxel, self.points[0] - voxel / 2)

    def to_pyvista(self) -> Any:
        """Return a `pyvista.ImageData` with the arrays "value", "std" and "coverage"."""
        import pyvista

        padding = 3 - len(self.shape)
        origin = [*self.points[0], *[0] * padding]
        dimensions = [*self.shape, *[1] * padding]
        image = pyvista.ImageData(dimensions=dimensions, spacing=[self.pixel_size] * 3, origin=origin)
        for name in ("value", "std", "coverage"):
            image.point_data[name] = getattr(self, name).reshape(self.shape).ravel(order="F")
        return image


@dataclass(frozen=True, eq=False)
class Reconstruction(metaclass=ShortHelp):
    """The result of `reconstruct`, whatever the method.

    Attributes:
        reason: Why the method stopped.
        pressure: Equally spaced pressures over the range that the data cover, in Pa.
        f: The recovered f at `pressure`, with `lower` and `upper` as its 95 % band where the method gives one.
        scalars: "b_over_a" and whatever else was fitted, with standard deviations in `scalar_std`.
        b_over_a_evidence: The log Bayes factor for a free f against a plain B/A.
        iterates: f at `pressure`, a row for the first guess and for each iteration.
        history: The misfit of each iterate: the residual's rms over the data's.
        noise: The noise level of each sensor in Pa, as stated or estimated.
        forward_solves: The number of nonlinear solves, including those within tangent and adjoint sweeps.
        parameters: The "value", "std" and "prior_std" of each other fitted number, by its path.
        budget: What each source adds to the standard deviation of B/A, or for a free f of the B/A of its mean slope.
            If only maps were fitted, it is for the mean of the first. `budget_subject` says which.
        shots: The discretisation of each shot. `discretisation` is that of the most expensive one.
        fields: Each unknown function other than f, by its path. `maps` holds those that are maps.
        forward_model: The model that the method iterated on: "finite_element" or "one_way".
        model_difference: The relative L2 gap between the two models at the one-way result, if both were solved.
        sources: Each transducer of which something was fitted, for `Transducer(calibration=…)` in another problem.
        assumptions: What the error bars take for granted, as sentences.
        sought_medium: "medium" or "region.NAME", if the problem has several media.
        fits_f: It is false if f stayed as it was stated.
        units: The unit in which the user wrote each of `parameters`, for display. The values are in SI units.
    """

    method: str
    converged: bool
    reason: str
    discretisation: Discretisation
    pressure: Array
    f: Array
    lower: Array | None
    upper: Array | None
    scalars: dict[str, float]
    scalar_std: dict[str, float]
    b_over_a_evidence: float | None
    iterates: Array
    history: Array
    fits: dict[str, Fit]
    noise: dict[str, float]
    forward_solves: int
    tangent_solves: int
    adjoint_solves: int
    warnings: list[str]
    _pieces: Piecewise
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    budget: dict[str, float] = field(default_factory=dict)
    shots: dict[str, Discretisation] = field(default_factory=dict)
    fields: dict[str, FittedFunction] = field(default_factory=dict)
    forward_model: str = "finite_element"
    model_difference: float | None = None
    sources: dict[str, FittedSource] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    sought_medium: str = ""
    fits_f: bool = True
    units: dict[str, str] = field(default_factory=dict)
    budget_subject: str = "B/A"

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        facts = f"{self.method}, {outcome} at iteration {len(self.history) - 1}, misfit {self.misfit:.2g}"
        if self.converged and "b_over_a" in self.scalars:
            facts += f", B/A = {self.scalars['b_over_a']:.4g} ± {self.scalar_std['b_over_a']:.2g}"
        return f"<Reconstruction: {facts}>"

    def _repr_html_(self) -> str:
        # The layers that show a result import this one, so they are imported only when they are needed.
        return importlib.import_module("..io.results.notebook", __package__).html_table(self)

    def plot(
        self, picture: str | None = None, *, truth: Nonlinearity | str | Callable[[Array], Array] | None = None
    ) -> "Figure":
        """Return a picture as a Matplotlib figure. A notebook shows it, and in a script it opens no window.

        Args:
            picture: "nonlinearity", "fit" or "convergence", or "map", "waveform", "face" or "response" if that was
                fitted. The default is "map" if there is one, then "nonlinearity", and "fit" if f was stated.
            truth: An f to compare with, in "nonlinearity" and "convergence".
        """
        return importlib.import_module("..plot.figures", __package__).of_reconstruction(self, picture, truth)

    @property
    def misfit(self) -> float:
        """The rms of the final residual over that of the data."""
        return float(self.history[-1])

    @property
    def b_over_a_rejected(self) -> bool | None:
        """Whether a free f explains the data decisively better; None where that was not tested."""
        return None if self.b_over_a_evidence is None else self.b_over_a_evidence > _DECISIVE

    @property
    def nonlinearity(self) -> Nonlinearity:
        """The recovered f, to evaluate or to give to a `Medium`."""
        return from_pieces(self._pieces)

    @property
    def maps(self) -> dict[str, FittedMap]:
        """Each unknown map by its path, such as "medium.b_over_a"."""
        return {name: function for name, function in self.fields.items() if isinstance(function, FittedMap)}

    def functions_of(self, coordinate: str) -> dict[str, FittedFunction]:
        """Return those of `fields` that depend on a coordinate, such as "time" or "frequency"."""
        return {name: function for name, function in self.fields.items() if coordinate in function.coordinates}

    def error(self, truth: Nonlinearity | str | Callable[[Array], Array], iteration: int = -1) -> float:
        """Return ‖f - truth‖₂ / ‖truth‖₂ at `pressure`, or the rms of f if the truth is 0."""
        exact = as_nonlinearity(truth)(self.pressure)
        return float(np.linalg.norm(self.iterates[iteration] - exact) / (np.linalg.norm(exact) or np.sqrt(len(exact))))
