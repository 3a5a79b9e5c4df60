"""Several ranks read the same mesh or image as one rank, and none of them holds all of it."""

import pickle
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import ROOT, python, run
from test_meshes import GROUPS, SQUARES, meshed

BOXES = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.4;\n'
# Two cells of a 4 × 3 grid have their own copies of the point between them, which opens a slit.
SLIT = [[x, y] for y in range(4) for x in range(5)] + [[2, 1]]
QUADS = np.array([[n, n + 1, n + 6, n + 5] for n in range(14) if n % 5 < 4])
QUADS[[1, 2]] = np.where(QUADS[[1, 2]] == 7, 20, QUADS[[1, 2]])
LABELS = np.random.default_rng(0).integers(0, 5, (250, 200, 200), dtype=np.int16)


def write_inline_xdmf(path, points, *grids):
    def item(values):
        shape = " ".join(map(str, np.shape(values)))
        return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'

    texts = [
        f'<Grid><Geometry>{item(points)}</Geometry><Topology TopologyType="{kind}">{item(cells)}</Topology>'
        f'<Attribute Center="Cell">{item(tags)}</Attribute></Grid>'
        for kind, cells, tags in grids
    ]
    path.write_text(f"<Xdmf><Domain>{''.join(texts)}</Domain></Xdmf>")


def write_files(folder, scratch):
    from mpi4py import MPI

    import dolfinx  # isort: skip

    shutil.copy(ROOT / "meshes/disc.geo", folder)
    shutil.copy(meshed(scratch, SQUARES + GROUPS, 2.2), folder / "cells_repeated.msh")
    (folder / "both_kinds.geo").write_text(SQUARES + GROUPS + "Recombine Surface{2};\n")
    (folder / "apart.geo").write_text(BOXES + "Box(2) = {1, 0, 0, 1, 1, 1};\n")
    (folder / "covered.geo").write_text(BOXES + "Sphere(2) = {0.5, 0.5, 0.5, 0.3};\n")
    cells = "Quadrilateral", QUADS, np.arange(12) % 2
    write_inline_xdmf(folder / "baffle.xdmf", SLIT, cells, ("Polyline", [[6, 7], [7, 8], [6, 20], [20, 8]], [3] * 4))
    write_inline_xdmf(folder / "crack.xdmf", SLIT, cells)
    write_inline_xdmf(folder / "flat.xdmf", SLIT, ("Triangle", [[0, 1, 5], [1, 2, 3], [1, 6, 5], [2, 3, 4]], [1] * 4))
    write_inline_xdmf(folder / "few.xdmf", SLIT, ("Mixed", [2, 2, 0, 5, 4, 0, 1, 5, 4, 1, 6, 5], [7, 2, 1]))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, folder / "large.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 24, 24, 24))
    np.save(folder / "large.npy", np.asfortranarray(LABELS))
    nibabel.save(
        nibabel.Nifti1Image(LABELS.swapaxes(0, 2)[::-1], np.eye(4)[[2, 1, 0, 3]] * [-1, 1, 1, 1]),
        folder / "large.nii.gz",
    )


def test_four_ranks_read_what_one_reads_and_none_holds_it(tmp_path_factory):
    folder, scratch = (tmp_path_factory.mktemp(name) for name in ("files", "scratch"))
    write_files(folder, scratch)
    for ranks in (1, 4):
        outcome = run(python(Path(__file__).with_name("read_on_ranks.py"), folder, scratch / str(ranks), ranks=ranks))
        assert outcome.returncode == 0, outcome.stderr
    (one, peaks_of_one), (four, peaks_of_four) = (pickle.loads((scratch / name).read_bytes()) for name in "14")
    assert four.pop("perturbed points") == pytest.approx(one.pop("perturbed points"), abs=1e-14)
    refusals = {"apart.geo": "not joined", "covered.geo": "overlap", "crack.xdmf": "not joined", "flat.xdmf": "2 flat"}
    for name, message in refusals.items():
        assert message in one[name] and four.pop(name) == one.pop(name)
    for name in ("large.npy", "large.nii.gz"):
        assert np.array_equal(one.pop(name), LABELS) and np.array_equal(four.pop(name), LABELS)
        assert peaks_of_four[name] < 0.5 * LABELS.nbytes
    for name, whole in one.items():
        np.testing.assert_equal(
            vars(four[name]) | {"_sizes": four[name].cell_sizes}, vars(whole) | {"_sizes": whole.cell_sizes}
        )
    assert len(one["baffle.xdmf"].boundaries["3"]) == 4
    assert len(one["cells_repeated.msh"].regions["all"]) == len(one["cells_repeated.msh"].cells)
    assert peaks_of_four["large.xdmf"] < 0.35 * peaks_of_one["large.xdmf"]
