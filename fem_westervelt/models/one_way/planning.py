"""From a problem to a one-way model of it, or to the reason why there is none."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator
from ...physics.problem import Problem
from ...quantities.coefficient import UnknownMap
from ...quantities.uncertain import Uncertain
from ..protocol import Variation
from .echoes import last_arrival, neglected_echoes
from .geometry import BeamGeometry, beam_geometry, with_reference_layers
from .model import OneWayModel, varied_problem
from .resolution import Resolution, choose_resolution, relative_tails
from .scattering import error_of_screens
from .screens import MAP_KEYS
from .solver import Beam
from .window import TimeWindow

_UNEVEN_BOWL = 1.5  # Over kR, this is the gap to the finite elements for rings that are nearly in antiphase.
_CORRECTED_ERROR = 0.04  # of the worst record; a fit gives up on the one-way model if all are that wrong
_SILENCE = 0.05  # of the accuracy
_LONG_TAIL = 0.3  # of the accuracy, in the last period that is kept; the grids themselves may leave nearly that much
_RINGING_PERIODS = 2.5  # that are kept after the last arrival
_SAMPLES_PER_PERIOD, _MOST_SAMPLES = 17, 2**20


def refuse_finite_element_keys(problem: Problem) -> None:
    """Refuse the settings that a run with no finite elements would have to ignore."""
    mesh, solver = problem.mesh, problem.solver
    settings = {f"mesh.{key}": getattr(mesh, key) for key in ("cells", "cell_type", "degree")}
    settings |= {f"boundary.{name}.cells": side.cells for name, side in problem.boundary.items()}
    settings |= {f"solver.{key}": getattr(solver, key) for key in ("shock_capturing", "petsc_options")}
    for key, value in (settings | {"time.scheme": problem.time.scheme}).items():
        if value:
            raise InputError(
                f"{key}: applies only to finite elements, and the case asks for the one-way model. "
                "Remove it, or remove solver.forward_model."
            )


def plan_one_way(
    problem: Problem,
    deadlines: Mapping[str, float],
    accuracy: float,
    comm: Communicator,
    *,
    sought: int | None = None,
    variation: Variation | None = None,
    slack: float = 0.0,
    least_frequency: float = 0.0,
    echo_tolerance: float | None = None,
    is_corrected: bool = False,
) -> tuple[OneWayModel, Array]:
    """Return a model that meets an accuracy, and the spectra at the hydrophones that it gives.

    Args:
        deadlines: The last time that is wanted from each hydrophone. One that is left out is not wanted.
        variation: In a fit, the one at which the accuracy is to hold.
        slack: The seconds by which a fit may bring the wave earlier, and so need later parts of it.
        least_frequency: The band in Hz that has to be carried, whatever the present drive holds.
        echo_tolerance: The accuracy against which an echo is judged, if that is not `accuracy`.
        is_corrected: Finite elements will correct the records, so a medium may vary more than the accuracy allows.

    Raises:
        NotApplicable: With the reason.
    """
    varied = varied_problem(problem, variation or Variation(), sought)
    may_turn = any(isinstance(part, Uncertain) for each in problem.transducer.values() for part in each.direction or ())
    geometry = with_reference_layers(beam_geometry(varied, may_turn=may_turn), problem)
    of_echoes = neglected_echoes(geometry, deadlines, echo_tolerance or accuracy)
    functions = (variation or Variation()).functions(varied, sought)
    least_frequency = max(least_frequency, problem.mesh.max_frequency or 0)
    head_start = max(slack - geometry.fitted_drive.start, 0.0) if geometry.fitted_drive else 0.0
    has_maps = any(isinstance(getattr(medium, key), UnknownMap) for medium in problem.media for key in MAP_KEYS)
    for_a_fit, for_maps = bool(variation and variation.f), has_maps and variation is not None

    def planned(ends: Mapping[str, float]) -> tuple[Beam, Resolution, Array]:
        ends = {name: min(time + slack, problem.time.end) for name, time in ends.items()}
        cut = [name for name, time in deadlines.items() if ends[name] < time]
        beam = Beam(geometry, TimeWindow.covering(geometry, ends, accuracy, head_start), ends, cut, slack)
        harmonics = least_frequency * beam.window.period
        of_screens = error_of_screens(beam, deadlines, max(echo_tolerance or accuracy, _CORRECTED_ERROR * is_corrected))
        resolution, spectra = choose_resolution(beam, functions, accuracy, harmonics, for_a_fit, for_maps)
        return beam, replace(resolution, error=math.hypot(resolution.error, of_screens)), spectra

    # Records that outlast a burst need not be computed to their end, unless loss gives it a long tail.
    silent = _silent_times(geometry, deadlines, accuracy)
    beam, resolution, spectra = planned({name: min(time, silent[name]) for name, time in deadlines.items()})
    cut = [name for name, time in deadlines.items() if beam.deadlines[name] < time]
    if cut and relative_tails(beam, spectra)[[beam.sensors.index(name) for name in cut]].max() > _LONG_TAIL * accuracy:
        beam, resolution, spectra = planned(deadlines)
    resolution = replace(resolution, error=math.hypot(resolution.error, of_echoes, _error_of_bowl(beam)))
    return OneWayModel(problem, sought, beam, resolution, accuracy, comm), spectra


def _error_of_bowl(beam: Beam) -> float:
    """Return the error that is left because the terms for a bowl's curvature assume that it moves as a whole."""
    bowl, source = beam.geometry.bowl, beam.geometry.source
    if bowl and source and not source.is_transparent and (source.apodisation or source.amplitudes or source.phases):
        return _UNEVEN_BOWL / (beam.carrier_wavenumber * bowl.radius_of_curvature)
    return 0.0


def _silent_times(geometry: BeamGeometry, deadlines: Mapping[str, float], accuracy: float) -> dict[str, float]:
    """Return the time at which the last of the drive should have passed each hydrophone."""
    end, period = geometry.problem.time.end, 1 / geometry.carrier_frequency()
    times = np.linspace(0, end, min(math.ceil(_SAMPLES_PER_PERIOD * end / period), _MOST_SAMPLES))
    sizes = np.abs(geometry.drive(times))
    stop = times[sizes > _SILENCE * accuracy * sizes.max()].max(initial=0) + _RINGING_PERIODS * period
    if waveform := geometry.fitted_drive:  # It may come to hold anything that its duration allows.
        stop = waveform.start + waveform.duration + _RINGING_PERIODS * period
    return {name: stop + last_arrival(geometry, geometry.receivers[name], time) for name, time in deadlines.items()}
