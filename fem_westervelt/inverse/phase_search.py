"""A multi-start search for the phases of an array's elements, whose misfit has several minima.

A linear field is a sum over the elements. So two weak solves for each element, with a sine and with a cosine, give the
record for any amplitudes and phases, and a start costs no solve.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, rms
from ..models.protocol import ForwardModel, Ticker, Variation
from ..models.records import SensorRecord
from ..physics.paths import locate_field, value_at
from ..physics.transducer import Transducer
from .experiment import Experiment
from .parameters.number import NumberParameter

_STARTS, _SEED = 40, 0
_MAX_EVALUATIONS = 40  # in each start
_WEAK = 1e-3  # At this amplitude an element's field is linear.
_ASSUMED_MISFIT = 0.01  # This part of the data weighs them against the priors, if their noise is not stated.
_DIFFERENCE_STEP = 1e-6  # in standard deviations of the prior
# Another minimum is a rival if a phase differs by this many radians, and if the least cost times the factor, plus the
# margin, exceeds its cost.
_DISTINCT_PHASE, _RIVAL_FACTOR, _RIVAL_MARGIN = 0.2, 1.3, 6.0
_SEARCHED_KEYS = ("phases", "amplitudes", "pressure", "velocity", "volume_velocity")


def with_searched_phases(experiment: Experiment, values: Array) -> tuple[Array, str | None]:
    """Return the values with the best start's phases, amplitudes and levels, and a warning if that has a rival."""
    searched: dict[str, dict[int, NumberParameter]] = {}
    with_phases = set()
    for parameter, index in experiment.parameters.of_kind(NumberParameter):
        shot_name, (path, *_) = next(iter(parameter.number.paths_by_shot.items()))
        shot = experiment.problem.shots[shot_name]
        source, key, _ = locate_field(shot, path)
        if isinstance(source, Transducer) and key in _SEARCHED_KEYS:
            name = path.removeprefix("transducer.").rpartition(f".{key}")[0]
            searched.setdefault(name, {})[index] = parameter
            if key == "phases":
                with_phases.add(name)
    warnings = []
    for name, parameters in searched.items():
        if name in with_phases:
            values, rival = _search(_Superposition(experiment, name, values), parameters, values)
            if rival:
                warnings.append(
                    f"The data fit about as well with other phases of transducer.{name}, which the error bars leave "
                    f"out: {rival}. Add a scan across the beam, or measure its phases."
                )
    return values, " ".join(warnings) or None


@dataclass(frozen=True, eq=False)
class _ElementRecords:
    """One shot's record with the array silent, and what each element adds, as a tangent with 2 × elements columns."""

    background: SensorRecord
    columns: SensorRecord
    level: float


class _Superposition:
    """The prediction of the shots that have an array, as a function of that array's excitation alone."""

    def __init__(self, experiment: Experiment, transducer: str, values: Array) -> None:
        self._experiment, self._transducer = experiment, transducer
        self._sources = {
            name: shot.transducer[transducer]
            for name, shot in experiment.problem.shots.items()
            if transducer in shot.transducer and shot.transducer[transducer].phases
        }
        self._changes = {shot: experiment.parameters.variation(shot, values).changes for shot in self._sources}
        solved = experiment.solve_shots(f"elements {transducer}", values, self._sources, self._solve_elements)
        self._records = {
            shot: _ElementRecords(SensorRecord(*arrays[:2]), SensorRecord(*arrays[2:]), self._level(shot, values))
            for shot, arrays in solved.items()
        }
        self.observations = [each for each in experiment.observations if each.shot in self._sources]
        # An affine observation is applied to the elements' records once.
        self._affine = {
            each: (each.predict(records.background, changes), each.sample(records.columns, changes))
            for each in self.observations
            if each.is_linear
            for records, changes in [(self._records[each.shot], self._changes[each.shot])]
        }

    def _solve_elements(self, shot: str, model: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        count, prefix = self._sources[shot].parts, f"transducer.{self._transducer}"
        self._experiment.solver.counts["forward"] += 2 * count

        def record(element: int, phase: float) -> SensorRecord:
            amplitudes = tuple(_WEAK * np.eye(count)[element])
            changes = {f"{prefix}.amplitudes": amplitudes, f"{prefix}.phases": (phase,) * count}
            others = {path: value for path, value in variation.changes.items() if not path.startswith(tuple(changes))}
            return model.predict(Variation(variation.f, others | changes), ticker)[0]

        records = [record(element, phase) for phase in (0, np.pi / 2) for element in range(count)]
        background = [(first + second) / 2 for first, second in zip(records[0], record(0, np.pi), strict=True)]
        stacks = (np.stack(parts, axis=-1) for parts in zip(*records, strict=True))
        return [
            *background,
            *((stack - rest[..., None]) / _WEAK for stack, rest in zip(stacks, background, strict=True)),
        ]

    def _setting(self, shot: str, changes: dict, key: str) -> float:
        return changes.get(f"transducer.{self._transducer}.{key}", value_at(self._sources[shot], key))

    def _changes_at(self, shot: str, values: Array) -> dict:
        return dict(self._experiment.parameters.variation(shot, values).changes)

    def _level(self, shot: str, values: Array) -> float:
        return self._setting(shot, self._changes_at(shot, values), self._sources[shot].amplitude_key)

    def weights(self, values: Array) -> dict[str, Array]:
        """Return for each shot the factor of each column of its element records."""
        weights = {}
        for shot, source in self._sources.items():
            changes, elements = self._changes_at(shot, values), range(source.parts)
            phases = np.array([self._setting(shot, changes, f"phases.{index}") for index in elements])
            sizes = [
                self._setting(shot, changes, f"amplitudes.{index}") if source.amplitudes else 1 for index in elements
            ]
            scale = self._level(shot, values) / self._records[shot].level
            weights[shot] = scale * np.r_[sizes * np.cos(phases), sizes * np.sin(phases)]
        return weights

    def predictions(self, weights: dict[str, Array], with_derivatives: bool) -> list[tuple[Array, Array | None]]:
        """Return each observation's prediction, and its derivative with respect to its shot's weights."""
        results: list[tuple[Array, Array | None]] = []
        for observation in self.observations:
            shot = observation.shot
            if observation in self._affine:
                constant, matrix = self._affine[observation]
                results.append((constant + matrix @ weights[shot], matrix))
                continue
            records, changes = self._records[shot], self._changes[shot]
            pairs = zip(records.background, records.columns, strict=True)
            record = SensorRecord(*(background + columns @ weights[shot] for background, columns in pairs))
            derivative = (
                observation.linearised(record, changes).sample(records.columns, changes) if with_derivatives else None
            )
            results.append((observation.predict(record, changes), derivative))
        return results


def _search(superposition: _Superposition, parameters: dict[int, NumberParameter], values: Array) -> tuple[Array, str]:
    """Minimise the misfit and the priors from the stated values and from random phases. The variables are z-scores.

    Return the best values, and the phases of the closest rival as a text, which is empty if there is none.
    """
    from scipy.optimize import least_squares

    indices, observations = list(parameters), superposition.observations
    mean, std = np.array([(each.number.start, each.number.std) for each in parameters.values()]).T
    is_phase = np.array([".phases." in each.name for each in parameters.values()])
    levels = [each.noise or _ASSUMED_MISFIT * rms(each.data) or 1.0 for each in observations]

    def values_at(scores: Array) -> Array:
        changed = values.copy()
        changed[indices] = mean + std * scores
        return changed

    def residual(scores: Array) -> Array:
        predictions = superposition.predictions(superposition.weights(values_at(scores)), with_derivatives=False)
        triples = zip(observations, predictions, levels, strict=True)
        return np.concatenate([*((model - each.data) / level for each, (model, _), level in triples), scores])

    def jacobian(scores: Array) -> Array:
        weights = superposition.weights(values_at(scores))
        moved = [superposition.weights(values_at(scores + step)) for step in _DIFFERENCE_STEP * np.eye(len(scores))]
        blocks = []
        for each, (_, matrix), level in zip(
            observations, superposition.predictions(weights, True), levels, strict=True
        ):
            chain = np.transpose([other[each.shot] - weights[each.shot] for other in moved]) / _DIFFERENCE_STEP
            blocks.append(matrix @ chain / level)
        return np.concatenate([*blocks, np.eye(len(scores))])

    def wrapped(scores: Array) -> Array:
        """Move each phase by whole turns to where its prior is highest."""
        return np.where(is_phase, np.angle(np.exp(1j * std * scores)) / std, scores)

    random = np.random.default_rng(_SEED)
    starts = [np.zeros(len(std)), *(wrapped(is_phase * random.standard_normal(len(std))) for _ in range(_STARTS - 1))]
    minima = [
        wrapped(least_squares(residual, start, jacobian, max_nfev=_MAX_EVALUATIONS, ftol=1e-5).x) for start in starts
    ]
    costs = np.array([np.sum(residual(scores) ** 2) for scores in minima])
    best = minima[costs.argmin()]
    for index in np.argsort(costs)[: np.count_nonzero(costs < _RIVAL_FACTOR * costs.min() + _RIVAL_MARGIN)]:
        if np.abs(std * wrapped(minima[index] - best))[is_phase].max() > _DISTINCT_PHASE:
            phases = np.degrees(mean + std * minima[index])[is_phase]
            return values_at(best), ", ".join(f"{phase:.0f}°" for phase in phases)
    return values_at(best), ""
