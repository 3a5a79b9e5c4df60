"""The transducers as a fit has calibrated them, in the form that another case can use."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...physics.paths import with_values
from ...physics.problem import Problem
from ...physics.transducer import Transducer
from ...physics.uncertain_numbers import ActsOn
from ...quantities.apodisation import Apodisation
from ...quantities.fitted_source import FittedSource
from ...quantities.trace import Trace
from ...quantities.waveform import Waveform
from ..parameters import Parameter, Parameters
from ..parameters.number import NumberParameter

_SAMPLES_PER_TERM = 4  # of a waveform's sine series
_TABLE_POINTS = 257  # for a formula of r
_NEGLIGIBLE_VARIANCE = 1e-6  # A mode of the correlation matrix with less than this is left out.


def fitted_sources(
    problem: Problem, parameters: Parameters, values: Array, covariance: Array
) -> dict[str, FittedSource]:
    """Return each transducer of which something was fitted, by a name like "probe", or "low.probe" in a shot."""
    sources = {}
    for shot_name, shot in problem.shots.items():
        for name, stated in shot.transducer.items():
            export = _Export(parameters, values, covariance, shot_name, name, stated)
            if export.parameters and can_be_stored(stated):
                sources[f"{shot_name}.{name}" if shot_name else name] = export.source()
    return sources


def can_be_stored(source: Transducer) -> bool:
    """Return whether a transducer is made of numbers and tables alone. A formula of r can be tabulated."""
    return (
        source.scan is None
        and source.array is None
        and not (source.apodisation and source.apodisation.formula and not source.apodisation.is_radial)
    )


class _Export:
    """One transducer of one shot, as a function of the parameters that act on it."""

    def __init__(
        self, parameters: Parameters, values: Array, covariance: Array, shot: str, name: str, stated: Transducer
    ) -> None:
        self._slices, self._values, self._covariance = parameters.slices, values, covariance
        self._all, self._shot, self._prefix, self._stated = parameters, shot, f"transducer.{name}.", stated
        self.parameters = [each for each in parameters.others if shot in each.shots and self._prefix in each.name]

    def _at(self, values: Array) -> Transducer:
        changes = self._all.variation(self._shot, values).changes
        local = {path.removeprefix(self._prefix): new for path, new in changes.items() if path.startswith(self._prefix)}
        return with_values(self._stated, local)

    def source(self) -> FittedSource:
        fitted = self._at(self._values)
        keys = {
            key: _plain(value) for key, value in fitted.stated().items() if isinstance(value, str | int | float | tuple)
        }
        for parameter in self.parameters:
            if isinstance(parameter, NumberParameter) and parameter.acts_on != ActsOn.EXCITATION:
                self._state_deviation(keys, parameter)
        drive, delay_std, drive_modes = self._drive(fitted)
        apodisation = _tabulated(fitted)

        def face(source: Transducer) -> dict[str, Any]:
            table = source.apodisation or Apodisation()
            return {
                "amplitudes": source.amplitudes,
                "phases": source.phases,
                "table": table.amplitudes,
                "delay": table.delay,
            }

        face_modes = self._modes([each for each in self.parameters if each.acts_on == ActsOn.EXCITATION], face)
        if not any(face_modes.get(key, np.zeros(0)).any() for key in ("table", "delay")):
            face_modes = {key: modes for key, modes in face_modes.items() if modes.any()}
        return FittedSource(keys, drive, delay_std, drive_modes, apodisation, face_modes)

    def _state_deviation(self, keys: dict[str, Any], parameter: NumberParameter) -> None:
        """Write a fitted number with its ±, at a path like "diameter" or "rings.1.0"."""
        index, path = self._slices[parameter].start, parameter.number.paths_by_shot[self._shot][0]
        key, *positions = path.removeprefix(self._prefix).split(".")
        if key in keys:
            container, place = keys, key
            for position in positions:
                container, place = container[place], int(position)  # type: ignore[assignment]
            container[place] = f"{container[place]!r} ± {np.sqrt(self._covariance[index, index]):.6g}"

    def _drive(self, fitted: Transducer) -> tuple[Trace | None, float, Array | None]:
        """Return the waveform as a trace, the standard deviation of its timing, and the error modes of its shape."""
        if fitted.drive is None:
            return None, 0.0, None
        if isinstance(fitted.drive, Waveform):
            assert fitted.drive.coefficients is not None
            elapsed = np.linspace(0, fitted.drive.duration, _SAMPLES_PER_TERM * len(fitted.drive.coefficients) + 1)
            trace = Trace(fitted.drive.start + elapsed, fitted.drive(fitted.drive.start + elapsed), "")
        else:
            trace = replace(fitted.drive.deconvolved(), conversion=None, warnings=(), uncertainty=0.0)

        def shape_and_start(source: Transducer) -> dict[str, Any]:
            if isinstance(source.drive, Waveform):
                return {"shape": source.drive(source.drive.start + elapsed), "start": source.drive.start}
            assert source.drive
            return {"shape": source.drive.deconvolved().values, "start": source.drive.time[0]}

        modes = self._modes([each for each in self.parameters if ".drive" in each.name], shape_and_start)
        if not modes:
            return trace, 0.0, None
        return trace, float(np.linalg.norm(modes["start"])), modes["shape"] if modes["shape"].any() else None

    def _modes(
        self, parameters: list[Parameter], quantities: Callable[[Transducer], dict[str, Any]]
    ) -> dict[str, Array]:
        """Return how some quantities, which are linear in the parameters, change along each posterior mode of those."""
        indices = [index for each in parameters for index in range(len(self._values))[self._slices[each]]]
        if not indices:
            return {}
        block = self._covariance[np.ix_(indices, indices)]
        std = np.sqrt(np.abs(np.diag(block))) + 1e-300
        variances, vectors = np.linalg.eigh(block / np.outer(std, std))
        kept = variances > _NEGLIGIBLE_VARIANCE
        steps = np.zeros((kept.sum(), len(self._values)))
        steps[:, indices] = (std[:, None] * vectors[:, kept] * np.sqrt(variances[kept])).T
        nominal, moved = (
            quantities(self._at(self._values)),
            [quantities(self._at(self._values + step)) for step in steps],
        )
        return {
            key: np.subtract([each[key] for each in moved], value)
            for key, value in nominal.items()
            if value is not None
        }


def _plain(value: Any) -> Any:
    """Return a key's value as JSON can hold it, without any ± that it was stated with."""
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return float(value) if isinstance(value, float) else value


def _tabulated(source: Transducer) -> Apodisation | None:
    if source.apodisation is None or source.apodisation.formula is None:
        return source.apodisation
    radii = np.linspace(0, (1 - 1e-9) * min(np.hypot(source.half_width, (source.height or 0) / 2), 1.0), _TABLE_POINTS)
    return Apodisation(None, radii, *source.apodisation.at(radii, np.zeros((len(radii), 0)), "transducer"))
