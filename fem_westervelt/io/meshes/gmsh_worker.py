"""Run as `python gmsh_worker.py MESH OUT.npz`: Gmsh's view of a file, as arrays.

It is a process of its own because Gmsh ends the process on some damaged files, and brings its own PETSc.
"""

import json
import sys

import numpy as np


def main(source: str, target: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(source)
    mesh = gmsh.model.mesh
    if source.lower().endswith(".geo") and not len(mesh.getElementTypes(gmsh.model.getDimension())):
        mesh.generate(gmsh.model.getDimension())
    tags, points, _ = mesh.getNodes()
    by_tag = np.argsort(tags)
    arrays = {"points": points.reshape(-1, 3), "scale": gmsh.option.getNumber("Mesh.ScalingFactor")}
    blocks: list[dict[str, object]] = []
    for dimension, entity in gmsh.model.getEntities():
        groups = np.abs(gmsh.model.getPhysicalGroupsForEntity(dimension, entity)).tolist()  # a sign turns it round
        names = [gmsh.model.getPhysicalName(dimension, group) or str(group) for group in groups]
        for kind, _, nodes in zip(*mesh.getElements(dimension, entity), strict=True):
            title, _, order, count, _, _ = mesh.getElementProperties(kind)
            arrays[f"block{len(blocks)}"] = by_tag[np.searchsorted(tags, nodes, sorter=by_tag)].reshape(-1, count)
            blocks.append({"dimension": dimension, "title": title, "order": order, "names": names})
    np.savez(target, blocks=json.dumps(blocks), **arrays)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # Gmsh raises nothing more specific
        sys.exit(f"{type(error).__name__}: {error}")
