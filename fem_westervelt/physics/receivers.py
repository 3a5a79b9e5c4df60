"""The receivers of a problem: each plain hydrophone, and each point of a scan as a hydrophone of its own.

The models know only receivers. The point with the index 3 of the scan `needle` has the name "needle@3".
"""

import numpy as np

from ..errors import InputError
from .mesh import Mesh
from .sensors import Hydrophone


def receivers_of(mesh: Mesh, hydrophones: dict[str, Hydrophone]) -> dict[str, Hydrophone]:
    """Return the receivers by name. A point of a scan keeps its `scan`, and has its own `position` and `data`."""
    receivers = {}
    for name, hydrophone in hydrophones.items():
        if hydrophone.scan is None:
            receivers[name] = hydrophone
            continue
        positions, traces = hydrophone.scan_positions(), hydrophone.scan.traces
        if mesh.axisymmetric:
            positions[:, mesh.radial] = np.hypot(positions[:, mesh.radial], positions[:, 2])
        elif positions[:, mesh.dimension :].any():
            raise InputError(
                f"hydrophone.{name}.scan: leaves the {mesh.dimension}D mesh. Remove its further coordinates, or use an "
                "axisymmetric or a 3D mesh."
            )
        for index, position in enumerate(positions[:, : mesh.dimension].tolist()):
            changes = {"position": tuple(position), "data": traces[index] if traces else None}
            receivers[point_name(name, index)] = hydrophone.model_copy(update=changes)
    return receivers


def point_name(hydrophone: str, index: int) -> str:
    return f"{hydrophone}@{index}"


def hydrophone_name(receiver: str) -> str:
    """Return the name of the hydrophone that a receiver belongs to."""
    return receiver.partition("@")[0]
