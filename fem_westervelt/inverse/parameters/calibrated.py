"""What an earlier fit left uncertain of a transducer's waveform and face, as `Parameter`s of a later one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...models.protocol import Variation
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ...physics.uncertain_numbers import ActsOn
from ...quantities.trace import Trace
from ..result import FittedFunction
from .protocol import FunctionParameter, GaussianPrior
from .sharing import shots_sharing

_DIFFERENCE_STEP = 1e-3  # in standard deviations


class _CalibrationError(FunctionParameter):
    """The standard normal coefficients of the error modes of a `FittedSource`."""

    is_free = False
    ambiguity = "calibrate the source more closely."

    def __init__(self, name: str, transducer: str, shots: dict[str, Problem], size: int) -> None:
        self.name, self.shots, self.size, self._prefix = name, shots, size, f"transducer.{transducer}"
        self._source = next(iter(shots.values())).transducer[transducer]
        self.start = np.zeros(size)
        self.prior = GaussianPrior(self.start, np.eye(size), np.ones(size))

    def difference_step(self, values: Array) -> float:
        return _DIFFERENCE_STEP

    def fitted(self, values: Array, covariance: Array) -> FittedFunction | None:
        return None


class CalibratedDrive(_CalibrationError):
    acts_on = ActsOn.DRIVE

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        drive, modes = self._source.drive, _drive_modes(self._source)
        assert isinstance(drive, Trace)
        return variation.with_changes({f"{self._prefix}.drive": replace(drive, values=drive.values + values @ modes)})


class CalibratedFace(_CalibrationError):
    acts_on = ActsOn.EXCITATION

    def vary(self, variation: Variation, shot: str, values: Array) -> Variation:
        source = self._source
        errors = {key: np.tensordot(values, modes, 1) for key, modes in _face_modes(source).items()}
        changes: dict[str, Any] = {
            key: tuple(getattr(source, key) + errors[key]) for key in ("amplitudes", "phases") if key in errors
        }
        if "table" in errors and (table := source.apodisation):
            amplitudes, delay = table.amplitudes + errors["table"], table.delay + errors["delay"]
            changes["apodisation"] = replace(table, amplitudes=amplitudes, delay=delay)
        return variation.with_changes({f"{self._prefix}.{key}": value for key, value in changes.items()})


def _drive_modes(source: Transducer) -> Array:
    """Return the error modes of a transducer's drive. There are none if the case has replaced the calibrated one."""
    fitted, drive = source.calibration, source.drive
    if fitted and fitted.drive and fitted.drive_modes is not None and isinstance(drive, Trace):
        return fitted.drive_modes if np.array_equal(drive.values, fitted.drive.values) else np.zeros(0)
    return np.zeros(0)


def _face_modes(source: Transducer) -> dict[str, Array]:
    """Return the error modes of those keys of the face that the case has not replaced."""
    if (fitted := source.calibration) is None:
        return {}
    is_kept = {key: list(getattr(source, key) or ()) == fitted.keys.get(key) for key in ("amplitudes", "phases")}
    is_kept |= dict.fromkeys(["table", "delay"], source.apodisation is fitted.apodisation)
    return {key: modes for key, modes in fitted.face_modes.items() if is_kept[key]}


def calibration_parameters(problem: Problem) -> list[FunctionParameter]:
    parameters: list[FunctionParameter] = []
    for name, (transducer, shots) in shots_sharing(problem, "calibration", lambda each: bool(each.calibration)).items():
        with_drive = {key: shot for key, shot in shots.items() if len(_drive_modes(shot.transducer[transducer]))}
        if with_drive:
            size = len(_drive_modes(next(iter(with_drive.values())).transducer[transducer]))
            parameters.append(CalibratedDrive(f"{name}.drive", transducer, with_drive, size))
        with_face = {key: shot for key, shot in shots.items() if _face_modes(shot.transducer[transducer])}
        if with_face:
            size = max(map(len, _face_modes(next(iter(with_face.values())).transducer[transducer]).values()))
            parameters.append(CalibratedFace(f"{name}.face", transducer, with_face, size))
    return parameters
