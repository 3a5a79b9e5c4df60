"""Checking a one-way fit against the finite elements, and correcting it by their difference."""

import dataclasses
import json

import numpy as np

from ...arrays import Array, rms
from ...models.finite_element.model import FiniteElementModel
from ...models.finite_element.preparation import prepare
from ...models.interpolation import time_interpolation
from ...models.one_way.geometry import beam_geometry
from ...models.one_way.model import OneWayModel
from ...models.one_way.window import smooth_step
from ...models.protocol import ForwardModel, Ticker, Variation
from ...models.records import Discretisation, SensorRecord
from ...parallel import Communicator
from ...physics.nonlinearity import Nonlinearity
from ...physics.paths import with_values
from ...physics.problem import Problem, within_shot
from ...planning.fit_requirements import fit_requirements
from ...planning.planner import DEFAULT_ACCURACY
from ...quantities.waveform import Waveform
from ..experiment import Experiment
from .finite_elements import EXPENSIVE_WORK
from .protocol import Correction, ModelsDisagree

_EXPLAINED_GAP = 2  # The two discretisations alone can differ by this many times the accuracy.
_LARGE_GAP, _LARGE_GAP_IN_ACCURACIES = 0.01, 3  # A gap beyond both of these deserves a warning.
_UNBRIDGEABLE_GAP = 0.04  # Beyond it, the one-way Jacobian no longer leads to the minimum of the finite elements.
_FADE_PERIODS = 0.5  # There is time for this, since the working models compute one period more than the data need.


def finite_element_correction(
    experiment: Experiment, region: str | None, values: Array, prediction: Array
) -> Correction:
    """Solve each shot with finite elements at these values, and compare that with the one-way `prediction`.

    Raises:
        ModelsDisagree: If the gap is too wide to correct.
    """

    def solve(name: str, one_way: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
        assert isinstance(one_way, OneWayModel)
        shot, deadlines = one_way.problem, one_way.beam.deadlines
        with within_shot(name):
            model, delay = _finite_elements(shot, region, variation, deadlines, experiment.solver.groups.comm)

        def observed(record: SensorRecord) -> Array:
            return experiment.observe_shot(name, _faded(record, shot, deadlines), values)

        of_elements = observed(_advanced(model.predict(Variation(), ticker)[0], model.problem.time.end, delay))
        gap, used = rms(of_elements - prediction[experiment.rows_of(name)]), model.info.discretisation
        # Two independent solvers that agree bound each other's error. If they differ, finer elements must tell.
        agree = used.accuracy is not None and gap < _EXPLAINED_GAP * used.accuracy * rms(of_elements)
        if agree and model.info.work > EXPENSIVE_WORK:
            finer = one_way.predict_finer(variation, ticker)
        else:
            finer = _advanced(model.predict_finer(Variation(), ticker), model.problem.time.end, delay)
        return [of_elements, observed(finer), np.array(json.dumps(dataclasses.asdict(used)))]

    shots = experiment.problem.shots
    solved = experiment.solve_shots("correction", values, shots, solve)
    experiment.solver.counts["forward"] += len(solved)  # Each shot was also solved at a higher resolution.
    of_elements, finer = (np.concatenate([arrays[index] for arrays in solved.values()]) for index in (0, 1))
    offset, model_error = of_elements - prediction, finer - of_elements
    difference, warning = rms(offset) / (rms(of_elements) or 1), None
    accuracy = max(shot.mesh.accuracy or DEFAULT_ACCURACY for shot in shots.values())
    if difference > max(_LARGE_GAP, _LARGE_GAP_IN_ACCURACIES * accuracy):
        warning = f"The one-way model and the finite elements differ by {difference:.1%} at the result. " + (
            "The mesh is too coarse: lower mesh.accuracy, and leave the cells and the steps open."
            if rms(model_error) > rms(offset) / 2
            else "The result is the finite elements'. Look for an echo or a shock that only they carry."
        )
    used = {name: Discretisation(**json.loads(str(arrays[2]))) for name, arrays in solved.items()}
    correction = Correction(offset, difference, model_error, used, warning)
    if warning and difference > _UNBRIDGEABLE_GAP:
        raise ModelsDisagree(correction)
    return correction


def _finite_elements(
    shot: Problem, region: str | None, variation: Variation, deadlines: dict[str, float], comm: Communicator
) -> tuple[FiniteElementModel, float]:
    """Plan a shot as a simulation of the fitted values, which is far cheaper than allowing for the priors.

    A fitted drive that begins before t = 0 is delayed, and so is the whole run. That delay is returned too.
    """
    waveforms = {path: value for path, value in variation.changes.items() if isinstance(value, Waveform)}
    delay = max([0.0, *(-waveform.start for waveform in waveforms.values())])
    delayed = {
        path: dataclasses.replace(waveform, start=waveform.start + delay) for path, waveform in waveforms.items()
    }
    changes = {**variation.changes, **delayed, "time.end": shot.time.end + delay}
    fitted = _with_f(with_values(shot, changes), region, variation.f)
    deadlines = {sensor: time + delay for sensor, time in deadlines.items()}
    requirements = dataclasses.replace(fit_requirements(fitted), deadlines=deadlines, fits_f=False)
    return FiniteElementModel(prepare(fitted, requirements, comm), None, {}), delay


def _with_f(shot: Problem, region: str | None, f: Nonlinearity | None) -> Problem:
    if f is None:
        return shot
    if region is None:
        return shot.replace(medium=shot.medium.replace(nonlinearity=f, b_over_a=None))
    if region not in shot.region:
        return shot
    return shot.replace(region=shot.region | {region: shot.region[region].replace(nonlinearity=f, b_over_a=None)})


def _advanced(record: SensorRecord, end: float, delay: float) -> SensorRecord:
    """Return the record of a delayed run at even times from the delay to its end."""
    steps = len(record.traces) - 1
    return SensorRecord(
        time_interpolation(end, steps, np.linspace(delay, end, steps + 1)) @ record.traces, record.curves
    )


def _faded(record: SensorRecord, shot: Problem, deadlines: dict[str, float]) -> SensorRecord:
    """Fade each trace out by its deadline, after which the finite elements are no longer stepped."""
    times, traces = np.linspace(0, shot.time.end, len(record.traces)), record.traces.copy()
    fade_time = _FADE_PERIODS / beam_geometry(shot).carrier_frequency()
    for trace, name in zip(traces.T, shot.receivers, strict=True):
        if deadlines.get(name, np.inf) < shot.time.end:
            trace *= smooth_step((times - deadlines[name]) / fade_time + 1)
    return SensorRecord(traces, record.curves)
