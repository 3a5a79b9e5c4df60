"""Checking a scan that was read from a file against the rest of its case: the beam's direction and its frequency."""

from ...errors import InputError
from ...physics.faces import placement_of
from ...physics.mesh import SIDES
from ...physics.problem import Problem
from ...planning.sources import radiating_faces, scan_positions
from ..instruments.scans.scan_file import LoadedScan

_FREQUENCY_TOLERANCE = 0.1  # A hydrophone's sensitivity changes little within this fraction of the frequency.
_ALONG_COSINE = 1 - 1e-6  # A beam runs along an axis if it is within a tenth of a degree of it.


def scan_warnings(name: str, loaded: LoadedScan, problem: Problem) -> list[str]:
    """Return the warnings for the scan of the hydrophone `name`, or refuse it if its axes were surely misplaced."""
    warnings = []
    is_along_x = _beam_runs_along_x(problem)
    if loaded.coordinates.follows_beam and not is_along_x:
        example = next(iter(loaded.coordinates.columns.values())).name
        raise InputError(
            f"hydrophone.{name}.axes: the scan's coordinates are named after the beam, which does not run along +x. "
            f'Name the column along each of the mesh\'s axes, like axes = {{ y = "{example}" }}.'
        )
    if loaded.coordinates.doubt and is_along_x and not _lies_before_transparent_face(problem, name):
        warnings.append(f"hydrophone.{name}.scan: {loaded.coordinates.doubt}")
    driven = [source.frequency for source in problem.transducer.values() if source.frequency]
    if loaded.frequency and driven and all(abs(loaded.frequency / f - 1) > _FREQUENCY_TOLERANCE for f in driven):
        warnings.append(
            f"hydrophone.{name}.scan: was calibrated at {loaded.frequency / 1e6:.3g} MHz, but the transducer runs at "
            f"{driven[0] / 1e6:.3g} MHz. Give the scan the key frequency, or mend it."
        )
    return warnings


def _lies_before_transparent_face(problem: Problem, name: str) -> bool:
    """Return whether all of a scan is in front of a transparent face at x < 0, which explains an x about 0."""
    source = next(iter(problem.transducer.values()), None)
    if source is None or not source.is_transparent:
        return False
    return bool(radiating_faces(problem)[0].centre[0] < min(scan_positions(problem, name)[:, 0].min(), 0))


def _beam_runs_along_x(problem: Problem) -> bool:
    """Return False if the first transducer is known to look another way than along +x."""
    if problem.mesh.axisymmetric and problem.mesh.axis != "x":
        return False
    source = next(iter(problem.transducer.values()), None)
    if source is not None and source.is_transparent:
        direction = placement_of(source).beam_direction
        return direction is not None and direction[0] > _ALONG_COSINE
    return source is None or source.side not in {side for pair in SIDES for side in pair} - {"left"}
