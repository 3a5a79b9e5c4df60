"""The media of an image, on the cells of any mesh."""

import numpy as np

from ...arrays import Array
from ...parallel import summed
from ...quantities.image import Image
from .. import reference
from .local_partition import LocalPartition


def labels_of_cells(patch: LocalPartition, image: Image) -> tuple[Array, float]:
    """The commonest label in each cell, and the part of the labelled media that this puts in a wrong one."""
    geometry = patch.geometry
    kind, labels, wrong, labelled = geometry.cell_type, [], 0, 0
    within = reference.cell_rule(kind, 2, lumped=False)[0]
    for cells in np.array_split(geometry.cells, 1 + len(geometry.cells) // 5000):
        seen = image.at(reference.positions(kind, geometry.order, geometry.points[cells], within))
        votes = (seen[:, :, None] == seen[:, None]).sum(axis=2)
        labels.append(seen[np.arange(len(seen)), votes.argmax(axis=1)])
        wrong, labelled = wrong + int((len(within) - votes.max(axis=1)).sum()), labelled + int(np.count_nonzero(seen))
    wrong, labelled = summed(patch.comm, np.array([wrong, labelled])).tolist()
    return np.concatenate(labels), wrong / max(labelled, 1)
