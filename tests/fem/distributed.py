"""Run by test_distributed.py on any number of ranks: `python distributed.py OUT.pickle`."""

import pickle
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
from problems import channel
from support import SHAPES, distorted

import fem_westervelt as fw
from fem_westervelt.fem.meshing.collectives import global_quantile
from fem_westervelt.models.finite_element.preparation import prepare
from fem_westervelt.parallel import WORLD
from fem_westervelt.planning.plan import Requirements
from fem_westervelt.sharing import share_from_root


def tank(mesh, scheme, **face):
    return fw.Problem(
        mesh={**mesh, "degree": 1 if scheme == "implicit" else 2},
        medium={"sound_speed": 1, "density": 1},
        region={"slab": {"layer": [0.5, 1], "sound_speed": 1.2, "density": 1}} if "box" in mesh else {},
        transducer={"face": {"boundary": "left", "pressure": 1, "frequency": 0.1, **face}},
        boundary={side: {"type": "absorbing", "cells": 2} for side in ("right", "top", "front")},
        time={"end": 0.5, "scheme": scheme},
    )


unstructured = share_from_root(WORLD, lambda: distorted("tetrahedron", 3) if WORLD.rank == 0 else None)
PROBLEMS = {
    "bowl": tank({**SHAPES[3], "cells": 6}, "explicit", centre=[0, 0.5, 0.5], diameter=0.7, radius_of_curvature=1),
    "tetrahedra": tank({"geometry": unstructured}, "implicit"),
    "split": tank({"geometry": unstructured}, "explicit"),
    "active region": channel(
        "explicit", mesh={"rectangle": [[0, 0], [5, 0.6]], "cells": [80, 12], "axisymmetric": True}
    ),
    "mostly unreached": tank({"box": [[0, 0, 0], [60, 3, 3]], "cells": [60, 3, 3]}, "explicit"),
}
results = {"quantile": global_quantile(WORLD, np.arange(WORLD.rank, 101, WORLD.size) / 7, 0.9)}
for name, problem in PROBLEMS.items():
    model = prepare(
        problem, Requirements({"far": 6.5}, whole_field=False) if name == "active region" else Requirements(), WORLD
    )
    space, region = model.space, model.spatial.domain_active_region
    cells = np.arange(len(space.medium))
    columns = [space.cell_numbers, space.medium, space.geometry_nodes(cells).reshape(len(cells), -1)]
    columns += [np.isin(cells, space.facets(side)[:, 0]) for side in ("left", "bottom")]
    times = (
        [space.redistribute(times_of_cells) for times_of_cells in (region.arrival, region.time_to_sensors)]
        if region
        else []
    )
    results[name] = WORLD.gather(
        {
            "cells": np.column_stack(columns + times),
            "built_cells": len(space.domain.medium),
            "dofs": space.dofs,
            "active_nodes": model.stepper.run_from_start(
                model.functions,
                lambda model=model: model.stepper.active_node_counts(model.steps * np.arange(3, 8) // 10),
            ),
        }
    )
if WORLD.rank == 0:
    Path(sys.argv[1]).write_bytes(pickle.dumps(results))
