"""What each integrator supports. A system that needs more is refused, so that no term is ever silently dropped."""

from enum import Enum

from scipy import sparse

from ...errors import InputError
from ...fem.system import System
from ...parallel import on_each_rank
from ...planning.plan import Integrator, Plan


class Feature(Enum):
    """Something that a system may need beyond a diagonal mass, stiffness, loss and sources, as messages name it."""

    COUPLING = "boundary terms (System.coupling)"
    STATE_FEEDBACK = "boundary states that depend on later ones, as an oscillator's do"
    FULL_MASS = "a mass matrix that is not diagonal"
    STEADY_LOAD = "initial data or a forcing"
    COMPILED_LAYERS = "absorbing layers within the kernel"
    SHOCK_CAPTURING = "shock capturing"
    SINGLE_PRECISION = "single precision"


_KERNEL_FEATURES = {Feature.COMPILED_LAYERS, Feature.SHOCK_CAPTURING, Feature.SINGLE_PRECISION}
SUPPORTED: dict[Integrator, set[Feature]] = {
    "leapfrog": _KERNEL_FEATURES,
    "runge_kutta": _KERNEL_FEATURES | {Feature.COUPLING, Feature.STATE_FEEDBACK, Feature.STEADY_LOAD},
    "crank_nicolson": {Feature.COUPLING, Feature.FULL_MASS, Feature.STEADY_LOAD},
}


def _needed_features(system: System, plan: Plan) -> list[Feature]:
    """Return what this rank needs. The matrices are inspected, not the case, so no new kind of term is overlooked."""
    nodes, problem = system.space.nodes, system.problem
    among_states = system.coupling[nodes:, 2 * nodes + system.state_offsets[-1] :]
    is_needed = {
        Feature.COUPLING: system.coupling.count_nonzero() or system.admittance.count_nonzero(),
        Feature.STATE_FEEDBACK: sparse.triu(among_states, 1).count_nonzero(),
        Feature.FULL_MASS: system.linear_mass.count_nonzero() > (system.linear_mass.diagonal() != 0).sum(),
        Feature.STEADY_LOAD: any((problem.source.forcing, problem.initial.pressure, problem.initial.pressure_rate)),
        Feature.COMPILED_LAYERS: system.operators.compiled_layers and system.space.domain.layers,
        Feature.SHOCK_CAPTURING: plan.capturing is not None,
        Feature.SINGLE_PRECISION: plan.single_precision,
    }
    return [feature for feature in Feature if is_needed[feature]]


def require_supported(system: System, plan: Plan) -> None:
    """Raise `InputError` if the system needs a feature that the plan's integrator lacks. Collective."""
    if plan.scheme == "implicit":
        other_scheme, other_features = "explicit", SUPPORTED["runge_kutta"]
    else:
        other_scheme, other_features = "implicit", SUPPORTED["crank_nicolson"]

    def check() -> None:
        for feature in _needed_features(system, plan):
            if feature not in SUPPORTED[plan.integrator]:
                remedy = f'use time.scheme = "{other_scheme}"' if feature in other_features else "leave that out"
                raise InputError(
                    f"time.scheme: the {plan.integrator} integrator cannot honour {feature.value}; {remedy}."
                )

    on_each_rank(system.space.comm, check)
