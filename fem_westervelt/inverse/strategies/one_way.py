"""A fit that iterates on the one-way model, and whose result finite elements may then correct."""

import contextlib
import hashlib

import numpy as np

from ...arrays import Array, rms
from ...errors import InputError
from ...fem.meshing.stretching import is_nonreflecting
from ...models.one_way.geometry import beam_geometry
from ...models.one_way.planning import plan_one_way, refuse_finite_element_keys
from ...models.protocol import ForwardModel, ModelInfo, NotApplicable, Variation
from ...physics.medium import Medium
from ...physics.mesh import SIDES, side_of
from ...physics.nonlinearity import pieces_of, straight_line
from ...physics.paths import locate_field, with_values
from ...physics.problem import Problem, within_shot
from ...physics.sensors import Hydrophone
from ...physics.uncertain_numbers import UncertainNumber
from ...planning.fit_requirements import fit_requirements
from ...planning.planner import DEFAULT_ACCURACY
from ...planning.sources import highest_scanned_frequency, source_signals
from ...quantities.trace import Trace
from ..experiment import Experiment
from ..parameters.nonlinearity import central_medium
from ..shot_solver import ShotModels, ShotSolver
from ..statistics.noise import denoised
from .correction import finite_element_correction
from .protocol import Correction, FitSetup, Strategy, sought_index

_COARSE_ACCURACY = 0.02
_SLIGHT_STEP = 2e-3  # The coarse models have served when a step changes the prediction by this part of the data,
_LITTLE_GAIN = 0.9  # or when it leaves this part of a misfit that is about their own error.
_FINEST_CORRECTED = 1e-3  # The correction takes care of any accuracy beyond this.
_TYPICAL_B_OVER_A = 5  # The coarse models are planned for this B/A if the first guess is linear,
_TYPICAL_F = 0.005  # or for this f at the peak of the data if there is no density.
_WEAKENINGS = (1, 0.4, 0.1)  # These multiples of that f are tried in turn, in case it would make a shock.
_MOST_BYTES = 6e8  # Finite elements take over if the stored stages of a shot would need more.
_SIGNATURE_TIMES = 2**16


class OneWayStrategy(Strategy):
    """Plans one-way models from the priors, and again near the minimum.

    It raises `NotApplicable` if the model does not apply, at the priors or at the values that the fit reaches.

    Args:
        corrected: Finite elements correct the result.
        starts_coarse: The method can begin on coarse models, so `initial_models` are those.
    """

    forward_model = "one_way"
    coarse_iterations = 30

    def __init__(self, fit: FitSetup, solver: ShotSolver, corrected: bool, starts_coarse: bool) -> None:
        self._region, self._fits_f = fit.region, fit.fits_f
        self._functions = [function for function in fit.functions if function.is_free]
        self._solver, self.corrects = solver, corrected
        self._shots, self._slacks = {}, {}
        for name, shot in fit.problem.shots.items():
            acting = fit.numbers_in(name)
            with within_shot(name):
                if not corrected:
                    _refuse_fixed_steps(shot)
                    refuse_finite_element_keys(shot)
            self._shots[name] = _extended_beyond_hydrophones(_with_denoised_drive(shot), acting, name)
            self._slacks[name] = sum(number.max_time_shift(shot) for number in acting)
            if fit.maps:  # These models will be the working ones too, which compute a period more than the data need.
                self._slacks[name] += 1 / beam_geometry(shot).carrier_frequency()
            if fit_requirements(shot).front_pressure:
                raise NotApplicable("the data show a shock")
        # A map would take up the errors of coarse models, and planning again costs more than all their solves.
        self._starts_coarse = starts_coarse and not fit.maps
        self.initial_models = self._planned_from_priors()

    def coarse_models(self) -> ShotModels | None:
        return self.initial_models if self._starts_coarse else None

    def leaves_coarse_models(self, before: Array, after: Array) -> bool:
        at_its_own_error = _LITTLE_GAIN * rms(before) < rms(after) < 2 * _COARSE_ACCURACY
        return at_its_own_error or rms(after - before) < _SLIGHT_STEP

    def working_models(self, experiment: Experiment, values: Array) -> ShotModels:
        return self._planned_at(experiment, values, "one-way") if self._starts_coarse else self.initial_models

    def jacobian_models(self, experiment: Experiment, values: Array, gap: float) -> ShotModels | None:
        # Only an unknown function brings so many columns that their cost matters.
        return self._planned_at(experiment, values, "replanned one-way", _COARSE_ACCURACY) if self._functions else None

    def correction(self, experiment: Experiment, values: Array, prediction: Array) -> Correction | None:
        return finite_element_correction(experiment, self._region, values, prediction) if self.corrects else None

    def _planned_from_priors(self) -> ShotModels:
        """Plan for the first guess of f, or for a typical fluid if that is linear. The fit may prove it weaker."""
        if not self._fits_f:
            variations = dict.fromkeys(self._shots, Variation())
            return self._planned(variations, self._slacks, "first one-way", _COARSE_ACCURACY * self._starts_coarse)
        guesses = {name: self._guess_of_f(shot) for name, shot in self._shots.items()}

        def planned(weakening: float) -> ShotModels:
            variations = {name: Variation(straight_line(weakening * slope)) for name, slope in guesses.items()}
            return self._planned(variations, self._slacks, "first one-way", _COARSE_ACCURACY * self._starts_coarse)

        for weakening in _WEAKENINGS[:-1]:
            with contextlib.suppress(NotApplicable):
                return planned(weakening)
        return planned(_WEAKENINGS[-1])

    def _guess_of_f(self, shot: Problem) -> float:
        """Return the steepest slope of the first guess over the data's pressures, or else a typical one."""
        index = sought_index(shot, self._region)
        medium = central_medium(shot, index or 0)
        peak = max([0.0, *(np.abs(trace.values).max() for each in shot.hydrophone.values() for trace in each.traces)])
        peak = peak or max(np.abs(signal).max() for signal in _sampled_signals(shot)) or 1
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
        """Plan each shot at its variation, for the accuracy `coarsest` or that of the case, whichever is looser.

        `slacks` are the seconds by which the fit may bring each shot's wave earlier.
        """
        local: dict[str, ForwardModel] = {}

        def plan(name: str) -> ModelInfo:
            shot, variation = self._shots[name], variations[name]
            accuracy = max(shot.mesh.accuracy or DEFAULT_ACCURACY, _FINEST_CORRECTED * self.corrects)
            sensors = with_values(shot, variation.changes).receivers
            bands = [function.highest_frequency for function in self._functions if name in function.shots]
            local[name], _ = plan_one_way(
                shot,
                {
                    key: float(each.data.time[-1]) if each.data else shot.time.end
                    for key, each in sensors.items()
                    if each.has_data
                },
                max(accuracy, coarsest),
                self._solver.groups.comm,
                sought=sought_index(shot, self._region),
                variation=variation,
                slack=slacks[name],
                least_frequency=max([*bands, highest_scanned_frequency(shot, measured=True)]),
                echo_tolerance=accuracy,
                is_corrected=self.corrects,
            )
            if self.corrects and local[name].info.bytes > _MOST_BYTES:
                raise NotApplicable("the records are so long that finite elements need less memory")
            return local[name].info

        infos = self._solver.groups.map(self._shots, plan)
        return ShotModels(local, infos, label, self._signature())

    def _signature(self) -> bytes:
        """Return a digest of the sources, so that a checkpoint never answers for a drive that has changed."""
        digest = hashlib.sha256()
        for shot in self._shots.values():
            for signal in _sampled_signals(shot):
                digest.update(signal.astype(np.float32).tobytes())
        return digest.digest()


def _sampled_signals(shot: Problem) -> list[Array]:
    return list(source_signals(shot, np.linspace(0, shot.time.end, _SIGNATURE_TIMES)).values())


def _typical_slope(medium: Medium, peak: float) -> float:
    return (2 + _TYPICAL_B_OVER_A) / (medium.rho * medium.sound_speed**2) if medium.density else _TYPICAL_F / peak


def _refuse_fixed_steps(shot: Problem) -> None:
    if shot.time.steps:
        raise InputError("time.steps: a fit on the one-way model takes no steps in time; remove it.")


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


def _extended_beyond_hydrophones(shot: Problem, numbers: list[UncertainNumber], name: str) -> Problem:
    """Return the shot with an absorbing far side moved back, if the fit may take a hydrophone beyond it."""
    geometry = beam_geometry(shot)
    if geometry.transducer and shot.transducer[geometry.transducer].direction:
        return shot
    axis, end = side_of(geometry.side)
    corners, outwards = shot.mesh.corners.copy(), 1 - 2 * end
    far_side = corners[1 - end, axis]
    overshoots = []
    for number in numbers:
        hydrophone, field, index = locate_field(shot, number.paths_by_shot[name][0])
        if isinstance(hydrophone, Hydrophone) and (field, index) == ("position", str(axis)):
            depths = hydrophone.scan_positions()[:, axis] if hydrophone.scan else np.array([number.start])
            overshoots.append((outwards * (depths - far_side)).max() + number.search_radius)
    if max(overshoots, default=0) <= 0 or not is_nonreflecting(shot, SIDES[axis][1 - end]):
        return shot
    corners[1 - end, axis] += outwards * max(overshoots)
    regions = {
        key: region.replace(layer=[corners[1 - end, 0] if face == far_side else face for face in region.layer or ()])
        for key, region in shot.region.items()
    }
    shape = "interval" if shot.mesh.dimension == 1 else "rectangle"
    return shot.replace(mesh=shot.mesh.replace(**{shape: corners.squeeze().tolist()}), region=regions)
