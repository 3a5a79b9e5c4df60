"""Planning chooses the mesh, time step, precision and absorbing layers of a problem, without building a mesh.

`planner.make_plan` is the entry point. A constant marked as a heuristic has no derivation or benchmark of its own.
"""
