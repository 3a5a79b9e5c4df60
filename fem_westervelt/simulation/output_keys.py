"""Checks that refuse keys of [output] which contradict each other, or which the forward model cannot honour."""

from ..errors import InputError
from ..models.finite_element.discrete import DiscreteModel
from ..parallel import any_rank
from ..physics.averaging import fundamental_frequency
from ..physics.problem import Problem
from ..recorders import RECORDERS, Maps
from ..recorders.focus import nodes_in, region_of_focus

_FIELD_KEYS = ("maps", "field", "parallel", "frequency", "harmonics", "snapshots", "focus_region")


def check_finite_element_output(problem: Problem) -> None:
    output, stated = problem.output, _stated_field_keys(problem)
    if output.maps is False and {"frequency", "harmonics"} & stated:
        raise InputError("output.maps: is false, so frequency and harmonics have no effect; remove them.")
    _require_fundamental(problem)
    if region_of_focus(problem) is not None:
        if problem.mesh.dimension == 1:
            raise InputError("output.focus_region: a 1D wave has no focus; remove the key.")
        if not Maps.wanted(problem):
            raise InputError("output.focus_region: the focus is found from the maps; set output.maps = true.")
        if problem.mesh.dimension == 2 and "z" in getattr(output.focus_region, "names", ()):
            raise InputError("output.focus_region: uses z, but the mesh is 2D; remove it.")
    if output.field is False:
        if output.parallel:
            raise InputError("output.parallel: says how the field is written, and output.field is false; remove one.")
        if any(kind.wanted(problem) for kind in RECORDERS) or "harmonics" in stated:
            raise InputError("output.field: is false, but maps and snapshots are part of the field; remove one.")
        if not problem.sensors:
            raise InputError("output.field: is false, and there is no sensor, so nothing would be kept; add one.")


def check_focus_region(model: DiscreteModel) -> None:
    """Refuse a region for the focus that holds no node. Collective."""
    zone = region_of_focus(model.problem)
    if zone is not None and not any_rank(model.comm, nodes_in(model, zone).any()):
        raise InputError("output.focus_region: holds no part of the mesh. In a condition, x, y and z are in metres.")


def check_one_way_output(problem: Problem) -> None:
    _require_fundamental(problem)
    for key in _FIELD_KEYS:
        if key in _stated_field_keys(problem) and getattr(problem.output, key):
            raise InputError(
                f"output.{key}: the one-way model gives traces and no field. Remove it, or remove solver.forward_model."
            )


def _stated_field_keys(problem: Problem) -> set[str]:
    """Return the stated keys of [output], without those that a scan has a use for."""
    has_scan = any(sensor.scan for sensor in problem.hydrophone.values())
    return problem.output.model_fields_set - ({"frequency", "harmonics"} if has_scan else set())


def _require_fundamental(problem: Problem) -> None:
    if "harmonics" in problem.output.model_fields_set and not fundamental_frequency(problem):
        raise InputError("output.harmonics: needs the fundamental; add output.frequency.")
