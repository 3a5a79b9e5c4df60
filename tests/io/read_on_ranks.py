"""Run by test_reading_on_ranks.py: `python read_on_ranks.py FOLDER OUT.pickle` reads every mesh and image there."""

import pickle
import sys
import tracemalloc
from pathlib import Path

import nibabel  # noqa: F401 (imported here, so that its memory does not count towards the peaks)

import fem_westervelt as fw
from fem_westervelt.fem.meshing.shape_error import enlarged_by_shape_error
from fem_westervelt.parallel import WORLD, global_max


def read(path):
    if path.suffix in (".npy", ".gz"):
        return fw.read_image(path, voxel_size=1).labels
    try:
        return fw.read_mesh(path)
    except fw.InputError as error:
        return str(error)


results, peaks = {}, {}
for path in sorted(entry for entry in Path(sys.argv[1]).iterdir() if entry.suffix != ".h5"):
    if path.stem.startswith("large"):  # after the others, which have loaded the libraries
        tracemalloc.start()
    results[path.name] = read(path)
    peaks[path.name] = global_max(WORLD, tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
results["perturbed points"] = enlarged_by_shape_error(fw.Mesh(geometry=results["disc.geo"]), WORLD).points
if WORLD.rank == WORLD.size - 1:
    Path(sys.argv[2]).write_bytes(pickle.dumps((results, peaks)))
