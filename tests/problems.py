"""Small problems that use every feature between them, with placeholder data. Shared with the MPI tests."""

import numpy as np
import ufl
from support import SHAPES, distorted

import fem_westervelt as fw
from fem_westervelt.quantities.trace import Response

_TIMES = np.linspace(0.05, 1, 23)
_RESPONSE = Response(np.array([0.5, 3, 8]), np.array([1, 1.3, 0.6]))


def _sensors(dimension):
    trace = fw.Trace(_TIMES, 0.5 * np.sin(7 * _TIMES), response=_RESPONSE)
    return {
        "hydrophone": {
            "edge": {"position": [0.5, 0, 0.5][:dimension], "data": fw.Trace(_TIMES, 0.4 * np.cos(5 * _TIMES))},
            "inner": {"position": [0.73, 0.41, 0.2][:dimension], "data": trace, "noise": 0.1},
        },
        "curve": {
            "line": {"start": [0.1] * dimension, "end": [0.9] * dimension, "samples": 7, "data": np.linspace(0, 0.3, 7)}
        },
    }


def layered(scheme, dimension=1, **mesh):
    """Return two lossy media with initial data, forcing, and driven, impedance and Robin sides."""
    sides = {"left": {"type": "dirichlet", "pressure": "0.2*cos(6*t)"}, "right": {"type": "impedance", "impedance": 2}}
    return fw.Problem(
        mesh={**SHAPES[dimension], "cells": [4, 2, 2][:dimension], "degree": 2 if dimension == 3 else 4, **mesh},
        medium={"sound_speed": 1, "density": 1, "diffusivity": 0.002, "nonlinearity": "0.2*p"},
        region={
            "slab": {
                "layer": [0.5, 1],
                "sound_speed": 1.2,
                "density": 1.5,
                "diffusivity": 0.02,
                "fractional_order": 0.6,
                "b_over_a": -1.5,
            }
        },
        boundary=sides | ({"top": {"type": "robin", "gamma": 2}} if dimension > 1 else {}),
        initial={"pressure": "0.2*cos(3*x)", "pressure_rate": "x"},
        source={"forcing": "sin(4*x + t)"},
        time={"end": 1, "steps": 150, "scheme": scheme},
        **_sensors(dimension),
    )


def focused(scheme):
    """Return an axisymmetric bowl with tissue loss and absorbing layers."""
    tissue = {"attenuation": 0.3, "attenuation_frequency": 2, "attenuation_power": 1.05}
    bowl = {"boundary": "left", "centre": [0, 0], "diameter": 1, "radius_of_curvature": 1, "frequency": 2, "ramp": 1}
    return fw.Problem(
        mesh={**SHAPES[2], "cells": 4, "axisymmetric": True},
        medium={"sound_speed": 1, "density": 1, "b_over_a": -1.9},
        region={"slab": {"layer": [0.5, 1], "sound_speed": 1.1, "density": 1.1, **tissue}},
        transducer={"bowl": bowl | {"pressure": 0.2}},
        boundary={"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        time={"end": 1, "steps": 100, "scheme": scheme},
        output={"maps": False},
        **_sensors(2),
    )


def open_box(scheme):
    """Return an array on distorted hexahedra, with a corner of three absorbing layers."""
    array = {
        "boundary": "left",
        "centre": [0, 0.5, 0.5],
        "elements": 3,
        "pitch": 0.3,
        "height": 0.5,
        "focus": [0.7, 0.3, 0.5],
    }
    return fw.Problem(
        mesh={"geometry": distorted("hexahedron", 2), "degree": 2},
        medium={"sound_speed": 1},
        transducer={"array": array | {"pressure": 0.3, "frequency": 2, "cycles": 2}},
        boundary={side: {"type": "absorbing", "cells": 2} for side in ("right", "top", "back")},
        time={"end": 1, "steps": 60, "scheme": scheme},
        **_sensors(3),
    )


def transparent(scheme):
    """Return a bowl within the medium that reaches into a lossy slab, and a point that only one rank holds."""
    problem, signal = focused(scheme), {"frequency": 2, "ramp": 1}
    bowl = {"centre": [0.42, 0], "direction": [1, 0], "diameter": 0.8, "radius_of_curvature": 0.6, "pressure": 0.1}
    point = {"centre": [0.15, 0], "volume_velocity": 0.005}
    return problem.replace(transducer={"bowl": bowl | signal, "point": point | signal})


def channel(scheme, **tables):
    """Return a channel long enough for an active region, with a piston, a faster slab, loss and absorbing layers."""
    times = np.linspace(4, 6.2, 40)
    piston = {"boundary": "left", "centre": [0, 0], "diameter": 0.7, "pressure": 0.01, "frequency": 1.5, "cycles": 2}
    keys = {
        "mesh": {"rectangle": [[0, 0], [5, 0.6]], "cells": [40, 3], "axisymmetric": True},
        "medium": {"sound_speed": 1, "density": 1, "diffusivity": 1e-5, "b_over_a": -1},
        "region": {"slab": {"layer": [2, 3], "sound_speed": 1.3, "density": 1.2, "b_over_a": 0}},
        "transducer": {"piston": piston},
        "boundary": {"right": {"type": "absorbing"}, "top": {"type": "absorbing"}},
        "time": {"end": 6.5, "scheme": scheme},
        "hydrophone": {"far": {"position": [4.6, 0.1], "data": fw.Trace(times, 0.003 * np.sin(7 * times))}},
    }
    return fw.Problem(**keys | tables)


def with_terms(scheme):
    """Return `layered` with nonlinear terms of p, its derivatives, ψ and t, in the domain, a region and on a side."""

    def terms(s):
        volume = (0.3 * (1 + s.t) * s.p**3 + 0.5 * ufl.sin(s.psi) * s.p + 0.02 * s.p * s.p_t) * s.v * s.dx
        slab = 0.1 * s.p * s.psi.dx(0) * s.v.dx(0) * s.dx("slab")
        return volume + slab + 0.2 * s.p**2 * s.v * s.ds("right")

    return layered(scheme).replace(weak_terms=terms, time={"end": 1, "steps": 40})


def matched_bowl(scheme):
    """Return `focused` with impedance sides in place of its layers, on triangles, solved iteratively."""
    problem = focused(None)
    return problem.replace(
        mesh=problem.mesh.replace(cell_type="triangle", degree=2),
        boundary={"right": {"type": "impedance"}, "top": {"type": "impedance"}},
        time={"end": 1, "steps": 30, "scheme": scheme},
        solver={"petsc_options": {"pc_type": "jacobi"}},
    )


CAPTURED = {"solver": {"shock_capturing": True}}
PARALLEL_LU = {"solver": {"petsc_options": {"pc_type": "lu"}}}  # MUMPS on several ranks, however small the mesh
MATCHED_END = {"right": {"type": "impedance"}, "top": {"type": "absorbing"}}

# Each entry is a function that builds the problem, its scheme, and the region whose f is free.
PROBLEMS = {
    **{
        f"{name}-{scheme}": (build, scheme, region)
        for scheme in ("explicit", "implicit")
        for name, build, region in (
            ("line", layered, "slab"),
            ("square", lambda scheme: layered(scheme, 2), None),
            ("focused", focused, "slab"),
            ("box", open_box, None),
            ("transparent", transparent, "slab"),
        )
    },
    "active-region-leapfrog": (channel, "explicit", "slab"),
    "active-region-runge-kutta": (lambda scheme: channel(scheme, boundary=MATCHED_END), "explicit", None),
    "fronts-leapfrog": (lambda scheme: focused(scheme).replace(**CAPTURED), "explicit", "slab"),
    "fronts-runge-kutta": (lambda scheme: layered(scheme, 2).replace(**CAPTURED), "explicit", None),
    "triangles": (lambda scheme: layered(scheme, 2, cell_type="triangle"), "implicit", "slab"),
    "split-triangles": (lambda scheme: layered(scheme, 2, cell_type="triangle", degree=2), "explicit", "slab"),
    "tetrahedra": (
        lambda scheme: layered(scheme, 3, cell_type="tetrahedron").replace(**PARALLEL_LU),
        "implicit",
        "slab",
    ),
    "ufl-weak-terms": (with_terms, None, "slab"),
    "ufl-bowl": (matched_bowl, "ufl", None),
    "multigrid": (
        lambda scheme: layered(scheme, 2).replace(solver={"petsc_options": {"pc_type": "gamg"}}),
        "implicit",
        None,
    ),
}


def forward_map(name, **options):
    """Return the problem's forward map, a point, two directions, and weights for the data."""
    build, scheme, region = PROBLEMS[name]
    forward, random = fw.ForwardMap(build(scheme), basis_size=6, region=region, **options), np.random.default_rng(0)
    point = forward.coefficients("0.15 * sin(3*p)")
    return (
        forward,
        point,
        (2e-4 if name.startswith("active-region") else 0.05) * random.standard_normal((6, 2)),
        random.standard_normal(len(forward.data)),
    )
