"""From a problem to a one-way model of it, or to the reason why there is none."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ...arrays import Array
from ...errors import InputError
from ...parallel import Communicator
from ...physics.problem import Problem
from ..protocol import Variation
from .echoes import neglected_echoes
from .geometry import beam_geometry
from .model import OneWayModel
from .resolution import choose_resolution
from .solver import Beam
from .window import TimeWindow


def refuse_finite_element_keys(problem: Problem) -> None:
    """Refuse the settings that a run with no finite elements would have to ignore."""
    mesh, solver = problem.mesh, problem.solver
    settings = {f"mesh.{key}": getattr(mesh, key) for key in ("cells", "cell_type", "degree")}
    settings |= {f"boundary.{name}.cells": side.cells for name, side in problem.boundary.items()}
    settings |= {f"solver.{key}": getattr(solver, key) for key in ("shock_capturing", "petsc_options")}
    for key, value in (settings | {"time.scheme": problem.time.scheme}).items():
        if value:
            raise InputError(f'{key}: applies only to finite elements. Remove it, or solver.forward_model = "one_way".')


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
) -> tuple[OneWayModel, Array]:
    """Return a model that meets an accuracy, and the spectra at the hydrophones that it gives.

    Args:
        deadlines: The last time that is wanted from each hydrophone. One that is left out is not wanted.
        variation: In a fit, the one at which the accuracy is to hold.
        slack: The seconds by which a fit may bring the wave earlier, and so need later parts of it.
        least_frequency: The band in Hz that has to be carried, whatever the present drive holds.
        echo_tolerance: The accuracy against which an echo is judged, if that is not `accuracy`.

    Raises:
        NotApplicable: With the reason.
    """
    varied = variation.applied_to(problem) if variation else problem
    geometry = beam_geometry(varied)
    of_echoes = neglected_echoes(geometry, deadlines, echo_tolerance or accuracy)
    deadlines = {name: min(time + slack, problem.time.end) for name, time in deadlines.items()}
    beam = Beam(geometry, TimeWindow.covering(geometry, deadlines, accuracy), deadlines)
    functions = (variation or Variation()).functions(varied, sought)
    least_harmonics = max(least_frequency, problem.mesh.max_frequency or 0) * beam.window.period
    resolution, spectra = choose_resolution(
        beam, functions, accuracy, least_harmonics, always_marches=variation is not None
    )
    resolution = replace(resolution, error=math.hypot(resolution.error, of_echoes))
    return OneWayModel(problem, sought, beam, resolution, accuracy, comm), spectra
