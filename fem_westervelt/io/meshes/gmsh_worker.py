"""A script that converts a Gmsh file to arrays: `python gmsh_worker.py MESH OUT.npz`.

It runs as a separate process because Gmsh exits on some damaged files, and brings its own PETSc. The output holds
`points`, `scale`, the nodes of each block of cells as `block0`, `block1`, ..., and their descriptions in `blocks`.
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
        # The sign of a group's tag only gives the entity's orientation.
        groups = np.abs(gmsh.model.getPhysicalGroupsForEntity(dimension, entity)).tolist()
        names = [gmsh.model.getPhysicalName(dimension, group) or str(group) for group in groups]
        for element_type, _, node_tags in zip(*mesh.getElements(dimension, entity), strict=True):
            type_name, _, order, node_count, _, _ = mesh.getElementProperties(element_type)
            nodes = by_tag[np.searchsorted(tags, node_tags, sorter=by_tag)]
            arrays[f"block{len(blocks)}"] = nodes.reshape(-1, node_count)
            blocks.append({"dimension": dimension, "type": type_name, "order": order, "groups": names})
    np.savez(target, blocks=json.dumps(blocks), **arrays)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception as error:  # Gmsh raises nothing more specific.
        sys.exit(f"{type(error).__name__}: {error}")
