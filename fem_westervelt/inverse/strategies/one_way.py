"""A fit that iterates on the one-way model, and whose result finite elements may then correct."""

import contextlib
import dataclasses
import hashlib
import json

import numpy as np

from ...arrays import Array, rms
from ...errors import InputError
from ...fem.meshing.stretching import lets_out
from ...models.finite_element import FiniteElementModel
from ...models.one_way.geometry import beam_geometry
from ...models.one_way.model import OneWayModel
from ...models.one_way.planning import plan_one_way, refuse_finite_element_keys
from ...models.one_way.window import smooth_step
from ...models.protocol import ForwardModel, ModelInfo, NotApplicable, Ticker, Variation
from ...physics.medium import Medium
from ...physics.mesh import SIDES, side_of
from ...physics.nonlinearity import Nonlinearity, pieces_of, straight_line
from ...physics.paths import with_values
from ...physics.problem import Problem, within_shot
from ...physics.unknowns import Unknown
from ...planning.choosing import DEFAULT_ACCURACY
from ...planning.sources import signals
from ...quantities.trace import Trace
from ...quantities.waveform import Waveform
from ...stepping.interpolation import time_interpolation
from ...stepping.preparing import prepare
from ...stepping.purpose import of_fit
from ...stepping.results import Discretisation
from ...stepping.sweeps import Record
from ..experiment import Experiment, ShotModels
from ..parameters.waveform import WaveformParameter
from ..solves import Solves
from ..statistics.noise import denoised
from .finite_elements import DEAR_WORK
from .protocol import Correction, ModelsDisagree, Strategy, sought_index

_COARSE_ACCURACY = 0.02
_SLIGHT_STEP = 2e-3  # of the data
_LITTLE_GAIN = 0.9  # a step that leaves this part of the misfit
_FINEST_CORRECTED = 1e-3  # the correction takes care of any accuracy beyond this
_TYPICAL_B_OVER_A = 5  # stands for a first guess that is linear, in planning the coarse model
_TYPICAL_F = 0.005  # at the peak of the data, where no density tells what a B/A means
_WEAKENINGS = (1, 0.4, 0.1)  # of that stand-in, if it would make a shock
_MOST_BYTES = 6e8  # of a shot's stored stages
_EXPLAINED_GAP = 2  # times the accuracy; the two discretisations can differ by that much
_LARGE_GAP, _LARGE_GAP_IN_ACCURACIES = 0.01, 3
_UNBRIDGEABLE_GAP = 0.04  # beyond it, the one-way Jacobian no longer leads to the minimum of the finite elements
_FADE_PERIODS = 0.5  # the working models compute one period more than the data need
_SIGNATURE_TIMES = 2**16


class OneWayStrategy(Strategy):
    """Raises `NotApplicable` if the model does not apply, at the priors or at the values that the fit reaches.

    Args:
        corrected: Finite elements correct the result.
        approaches: The method approaches its minimum on coarse models, so `first` may be those.
    """

    forward_model = "one_way"
    approach_iterations = 30

    def __init__(
        self,
        problem: Problem,
        region: str | None,
        unknowns: list[Unknown],
        waveforms: list[WaveformParameter],
        solves: Solves,
        corrected: bool,
        approaches: bool,
    ) -> None:
        self._region, self._waveforms, self._solves, self._corrected = region, waveforms, solves, corrected
        self._shots, self._slacks = {}, {}
        for name, shot in problem.shots.items():
            acting = [unknown for unknown in unknowns if name in unknown.places]
            with within_shot(name):
                if not corrected:
                    _refuse_fixed_steps(shot)
                    refuse_finite_element_keys(shot)
            self._shots[name] = _with_room_for_hydrophones(_with_denoised_drive(shot), acting, name)
            self._slacks[name] = sum(unknown.time_reach(shot) for unknown in acting)
            if of_fit(shot).front:
                raise NotApplicable("the data show a shock")
        self._approaches = approaches
        self.first = self._planned_from_priors()

    def coarse(self) -> ShotModels | None:
        return self.first if self._approaches else None

    def has_approached(self, before: Array, after: Array) -> bool:
        at_its_own_error = _LITTLE_GAIN * rms(before) < rms(after) < 2 * _COARSE_ACCURACY
        return at_its_own_error or rms(after - before) < _SLIGHT_STEP

    def working(self, experiment: Experiment, values: Array) -> ShotModels:
        return self._planned_at(experiment, values, "one-way") if self._approaches else self.first

    def for_jacobian(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        """Only a waveform brings so many columns that their cost matters."""
        return self._planned_at(experiment, values, "replanned one-way", _COARSE_ACCURACY) if self._waveforms else None

    def correction(self, experiment: Experiment, values: Array, prediction: Array) -> Correction | None:
        if not self._corrected:
            return None

        def solve(name: str, one_way: ForwardModel, variation: Variation, ticker: Ticker) -> list[Array]:
            assert isinstance(one_way, OneWayModel)
            model, delay = self._finite_elements(name, variation, one_way.beam.deadlines)

            def observed(record: Record) -> Array:
                return experiment.observe_shot(name, _faded(record, self._shots[name], one_way.beam.deadlines), values)

            def advanced(record: Record) -> Record:
                steps, end = len(record.traces) - 1, model.problem.time.end
                times = np.linspace(delay, end, steps + 1)
                return Record(time_interpolation(end, steps, times) @ record.traces, record.curves)

            of_elements = observed(advanced(model.predict(Variation(), ticker)[0]))
            gap, used = rms(of_elements - prediction[experiment.rows_of(name)]), model.info.discretisation
            # Two independent solvers that agree bound each other's error. If they differ, finer elements must tell.
            agree = used.accuracy is not None and gap < _EXPLAINED_GAP * used.accuracy * rms(of_elements)
            if agree and model.info.work > DEAR_WORK:
                finer = one_way.predict_finer(variation, ticker)
            else:
                finer = advanced(model.predict_finer(Variation(), ticker))
            described = np.array(json.dumps(dataclasses.asdict(used)))
            return [of_elements, observed(finer), described]

        solved = experiment.solve_shots("correction", values, self._shots, solve)
        self._solves.counts["forward"] += len(solved)
        of_elements, finer = (np.concatenate([arrays[place] for arrays in solved.values()]) for place in (0, 1))
        difference = rms(of_elements - prediction) / (rms(of_elements) or 1)
        accuracy = max(shot.mesh.accuracy or DEFAULT_ACCURACY for shot in self._shots.values())
        warning = None
        if difference > max(_LARGE_GAP, _LARGE_GAP_IN_ACCURACIES * accuracy):
            of_mesh = rms(finer - of_elements) > rms(of_elements - prediction) / 2
            warning = f"The one-way model and the finite elements differ by {difference:.1%} at the result. " + (
                "The mesh is too coarse: lower mesh.accuracy, and leave the cells and the steps open."
                if of_mesh
                else "The result is the finite elements'. Look for an echo or a shock that only they carry."
            )
        used = {name: Discretisation(**json.loads(str(arrays[2]))) for name, arrays in solved.items()}
        correction = Correction(of_elements - prediction, difference, finer - of_elements, used, warning)
        if warning and difference > _UNBRIDGEABLE_GAP:
            raise ModelsDisagree(correction)
        return correction

    def _planned_from_priors(self) -> ShotModels:
        """Plan for the first guess of f, or for a typical fluid if that is linear. The fit may prove it weaker."""
        guesses = {name: self._guess_of_f(shot) for name, shot in self._shots.items()}

        def planned(weakening: float) -> ShotModels:
            variations = {name: Variation(straight_line(weakening * slope)) for name, slope in guesses.items()}
            return self._planned(variations, self._slacks, "first one-way", _COARSE_ACCURACY * self._approaches)

        for weakening in _WEAKENINGS[:-1]:
            with contextlib.suppress(NotApplicable):
                return planned(weakening)
        return planned(_WEAKENINGS[-1])

    def _guess_of_f(self, shot: Problem) -> float:
        """Return the steepest slope of the first guess over the data's pressures, or else a typical one."""
        index = sought_index(shot, self._region)
        medium = shot.media[index or 0]
        peak = max(np.abs(sensor.data.values).max() for sensor in shot.hydrophone.values() if sensor.data) or 1
        slopes = pieces_of(medium.f)(np.linspace(-peak, peak, 9), derivative=2)
        return float(np.abs(np.nan_to_num(slopes)).max()) or _typical_slope(medium, peak)

    def _planned_at(self, experiment: Experiment, values: Array, label: str, coarsest: float = 0.0) -> ShotModels:
        """Plan at values that are near the minimum, so that the wave will not move by more than a period."""
        variations = {name: experiment.parameters.variation(name, values) for name in self._shots}
        periods = {name: 1 / beam_geometry(shot).carrier_frequency() for name, shot in self._shots.items()}
        return self._planned(variations, periods, label, coarsest)

    def _planned(
        self, variations: dict[str, Variation], slacks: dict[str, float], label: str, coarsest: float
    ) -> ShotModels:
        """`coarsest` is the accuracy to plan for, unless the case asks for still less."""
        held: dict[str, ForwardModel] = {}

        def plan(name: str) -> ModelInfo:
            shot, variation = self._shots[name], variations[name]
            accuracy = max(shot.mesh.accuracy or DEFAULT_ACCURACY, _FINEST_CORRECTED * self._corrected)
            sensors = with_values(shot, variation.changes).hydrophone
            bands = [waveform.frequencies[-1] for waveform in self._waveforms if name in waveform.shots]
            held[name], _ = plan_one_way(
                shot,
                {key: float(sensor.data.time[-1]) for key, sensor in sensors.items() if sensor.data},
                max(accuracy, coarsest),
                self._solves.crew.comm,
                sought=sought_index(shot, self._region),
                variation=variation,
                slack=slacks[name],
                least_frequency=max(bands, default=0.0),
                echo_tolerance=accuracy,
            )
            if self._corrected and held[name].info.bytes > _MOST_BYTES:
                raise NotApplicable("the records are so long that finite elements need less memory")
            return held[name].info

        infos = self._solves.crew.each(self._shots, plan)
        return ShotModels(held, infos, label, self._signature())

    def _signature(self) -> bytes:
        """A digest of the sources, so that a checkpoint never answers for a drive that has since been changed."""
        digest = hashlib.sha256()
        for shot in self._shots.values():
            for signal in signals(shot, np.linspace(0, shot.time.end, _SIGNATURE_TIMES)).values():
                digest.update(signal.astype(np.float32).tobytes())
        return digest.digest()

    def _finite_elements(
        self, name: str, variation: Variation, deadlines: dict[str, float]
    ) -> tuple[FiniteElementModel, float]:
        """Plan a shot as a simulation of the fitted values, which is far cheaper than allowing for the priors.

        A fitted drive that begins before t = 0 is delayed, and so is the whole run. That delay is returned too.
        """
        waveforms = {path: value for path, value in variation.changes.items() if isinstance(value, Waveform)}
        delay = max([0.0, *(-waveform.start for waveform in waveforms.values())])
        changes: dict[str, object] = {
            path: dataclasses.replace(value, start=value.start + delay) for path, value in waveforms.items()
        }
        changes["time.end"] = self._shots[name].time.end + delay
        shot = _with_f(with_values(self._shots[name], {**variation.changes, **changes}), self._region, variation.f)
        deadlines = {sensor: time + delay for sensor, time in deadlines.items()}
        with within_shot(name):
            purpose = dataclasses.replace(of_fit(shot), deadlines=deadlines, seeks_f=False)
            return FiniteElementModel(prepare(shot, purpose, self._solves.crew.comm), None, {}), delay


def _faded(record: Record, shot: Problem, deadlines: dict[str, float]) -> Record:
    """Fade each trace out by its deadline, after which the finite elements are no longer stepped."""
    times, traces = np.linspace(0, shot.time.end, len(record.traces)), record.traces.copy()
    fade_time = _FADE_PERIODS / beam_geometry(shot).carrier_frequency()
    for trace, name in zip(traces.T, shot.hydrophone, strict=True):
        if deadlines.get(name, np.inf) < shot.time.end:
            trace *= smooth_step((times - deadlines[name]) / fade_time + 1)
    return Record(traces, record.curves)


def _typical_slope(medium: Medium, peak: float) -> float:
    return (2 + _TYPICAL_B_OVER_A) / (medium.rho * medium.sound_speed**2) if medium.density else _TYPICAL_F / peak


def _refuse_fixed_steps(shot: Problem) -> None:
    if shot.time.steps:
        raise InputError("time.steps: a fit on the one-way model takes no steps in time; remove it.")


def _with_f(shot: Problem, region: str | None, f: Nonlinearity | None) -> Problem:
    if region is None:
        return shot.replace(medium=shot.medium.replace(nonlinearity=f, b_over_a=None))
    if region not in shot.region:
        return shot
    return shot.replace(region=shot.region | {region: shot.region[region].replace(nonlinearity=f, b_over_a=None)})


def _with_denoised_drive(shot: Problem) -> Problem:
    """Filter a recorded drive. Each model would carry a different part of its noise, and at a great cost."""
    geometry = beam_geometry(shot)
    if geometry.transducer and isinstance(drive := shot.transducer[geometry.transducer].drive, Trace):
        return with_values(
            shot, {f"transducer.{geometry.transducer}.drive": denoised(drive, geometry.carrier_frequency())}
        )
    path = f"boundary.{geometry.side}.pressure"
    if path in shot.functions and isinstance(pressure := shot.functions[path].evaluate, Trace):
        return with_values(shot, {path: denoised(pressure, geometry.carrier_frequency())})
    return shot


def _with_room_for_hydrophones(shot: Problem, unknowns: list[Unknown], name: str) -> Problem:
    """Move an absorbing far side back, if the fit may take a hydrophone beyond it."""
    axis, end = side_of(beam_geometry(shot).side)
    corners, outwards = shot.mesh.corners.copy(), 1 - 2 * end
    far_side = corners[1 - end, axis]
    reaches = [
        outwards * (unknown.start - far_side) + unknown.reach
        for unknown in unknowns
        if unknown.places[name][0].startswith("hydrophone.") and unknown.places[name][0].endswith(f".position.{axis}")
    ]
    if max(reaches, default=0) <= 0 or not lets_out(shot, SIDES[axis][1 - end]):
        return shot
    corners[1 - end, axis] += outwards * max(reaches)
    regions = {
        key: region.replace(layer=[corners[1 - end, 0] if face == far_side else face for face in region.layer or ()])
        for key, region in shot.region.items()
    }
    shape = "interval" if shot.mesh.dimension == 1 else "rectangle"
    return shot.replace(mesh=shot.mesh.replace(**{shape: corners.squeeze().tolist()}), region=regions)
