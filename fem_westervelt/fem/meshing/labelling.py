"""Assigning the labels of a segmented image to the cells of any mesh."""

import numpy as np

from ...arrays import Array
from ...parallel import global_sum
from ...quantities.image import Image
from .. import reference
from .local_partition import LocalPartition

_CELLS_PER_CHUNK = 5000  # This bounds the temporary arrays.


def majority_labels(partition: LocalPartition, image: Image) -> tuple[Array, float]:
    """Return the commonest label at each cell's quadrature points, and the fraction that this mislabels. Collective.

    The fraction counts the outvoted points of all ranks, relative to the points whose label is not 0.
    """
    geometry = partition.geometry
    points = reference.cell_rule(geometry.cell_type, 2, lumped=False)[0]
    labels = []
    outvoted = labelled = 0
    for cells in np.array_split(geometry.cells, 1 + len(geometry.cells) // _CELLS_PER_CHUNK):
        samples = image.at(reference.positions(geometry.cell_type, geometry.order, geometry.points[cells], points))
        votes = (samples[:, :, None] == samples[:, None]).sum(axis=2)
        labels.append(samples[np.arange(len(samples)), votes.argmax(axis=1)])
        outvoted += int((len(points) - votes.max(axis=1)).sum())
        labelled += int(np.count_nonzero(samples))
    outvoted, labelled = global_sum(partition.comm, np.array([outvoted, labelled])).tolist()
    return np.concatenate(labels), outvoted / max(labelled, 1)
