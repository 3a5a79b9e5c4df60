"""Simulate strong ultrasound with any nonlinearity f(p), and recover f from measurements.

The names below are the whole public interface. Each loads on first use, so importing the package starts
neither MPI nor anything else.
"""

import importlib.util
import sys
from typing import Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "errors": ["ComputationError", "InputError"],
    "physics.problem": ["Problem"],
    "physics.mesh": ["Mesh"],
    "physics.medium": ["Medium", "Region"],
    "physics.nonlinearity": ["Nonlinearity"],
    "physics.boundary": ["Boundary"],
    "physics.transducer": ["Transducer"],
    "physics.sensors": ["Curve", "Hydrophone"],
    "quantities.trace": ["Trace"],
    "quantities.hydrophone_scan": ["HydrophoneScan"],
    "simulation.simulate": ["simulate"],
    "simulation.weak_form": ["weak_form"],
    "recorders.results": ["Simulation"],
    "inverse.reconstruct": ["reconstruct"],
    "inverse.methods.newton": ["Newton"],
    "inverse.methods.frozen_newton": ["FrozenNewton"],
    "inverse.methods.picard": ["Picard"],
    "inverse.methods.anderson": ["Anderson"],
    "inverse.methods.linearised": ["Linearised"],
    "inverse.result": ["Reconstruction"],
    "inverse.forward_map": ["ForwardMap"],
    "io.cases.case": ["read_case"],
    "io.instruments.calibration": ["read_response_uncertainty"],
    "io.instruments.trace_file": ["read_trace"],
    "io.instruments.scans.scan_file": ["read_hydrophone_scan"],
    "io.tables.curve_and_nonlinearity": ["read_curve", "read_nonlinearity"],
    "io.tables.sources": ["read_source"],
    "io.tables.scan": ["read_scan"],
    "io.meshes.image": ["read_field", "read_image"],
    "io.meshes.reading": ["read_mesh"],
    "io.results.checkpoint": ["Checkpoint"],
    "io.results.folder": ["save_result"],
    "io.results.archive": ["load_result"],
    "io.cases.examples": ["example"],
    "plot.pictures": ["save_pictures"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = sorted(_MODULE_OF)


class _MpiBeforeDolfinx:
    """An import hook that finds nothing itself. DOLFINx's wheel can load MPI's library only after mpi4py has."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name == "dolfinx" and importlib.util.find_spec("mpi4py"):
            importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MpiBeforeDolfinx)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
