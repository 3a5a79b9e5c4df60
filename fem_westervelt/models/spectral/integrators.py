"""What each time integrator can honour. It refuses a system that needs anything else, so no term is ever dropped."""

from enum import Enum

from scipy import sparse

from ...errors import InputError
from ...fem.system import System
from ...parallel import on_all
from ...planning.plan import Integrator, Plan


class Feature(Enum):
    """What a system may need beyond a diagonal mass, the stiffness, loss and its sources."""

    COUPLING = "boundary terms (System.coupling)"
    STATE_FEEDBACK = "boundary states that depend on later ones, as an oscillator's do"
    FULL_MASS = "a mass matrix that is not diagonal"
    LASTING_LOAD = "initial data or a forcing"
    COMPILED_LAYERS = "absorbing layers within the kernel"
    SHOCK_CAPTURING = "shock capturing"
    SINGLE_PRECISION = "single precision"


_OF_THE_KERNEL = {Feature.COMPILED_LAYERS, Feature.SHOCK_CAPTURING, Feature.SINGLE_PRECISION}
HONOURED: dict[Integrator, set[Feature]] = {
    "leapfrog": _OF_THE_KERNEL,
    "runge_kutta": _OF_THE_KERNEL | {Feature.COUPLING, Feature.STATE_FEEDBACK, Feature.LASTING_LOAD},
    "crank_nicolson": {Feature.COUPLING, Feature.FULL_MASS, Feature.LASTING_LOAD},
}


def needed_features(system: System, plan: Plan) -> list[Feature]:
    """Read them from this rank's matrices and not from the case, so that a new kind of term cannot be overlooked."""
    nodes, problem = system.space.nodes, system.problem
    among_states = system.coupling[nodes:, 2 * nodes + system.offsets[-1] :]
    is_needed = {
        Feature.COUPLING: system.coupling.count_nonzero(),
        Feature.STATE_FEEDBACK: sparse.triu(among_states, 1).count_nonzero(),
        Feature.FULL_MASS: system.linear_mass.count_nonzero() > (system.linear_mass.diagonal() != 0).sum(),
        Feature.LASTING_LOAD: any((problem.source.forcing, problem.initial.pressure, problem.initial.pressure_rate)),
        Feature.COMPILED_LAYERS: system.operators.compiled_layers and system.space.domain.layers,
        Feature.SHOCK_CAPTURING: plan.capturing is not None,
        Feature.SINGLE_PRECISION: plan.single_precision,
    }
    return [feature for feature in Feature if is_needed[feature]]


def require_honoured(system: System, plan: Plan) -> None:
    """Refuse a system that the plan's integrator would not advance in full. Collective."""

    def check() -> None:
        for feature in needed_features(system, plan):
            if feature not in HONOURED[plan.integrator]:
                other = "explicit" if plan.scheme == "implicit" else "implicit"
                has_other = feature in HONOURED["runge_kutta" if other == "explicit" else "crank_nicolson"]
                remedy = f'use time.scheme = "{other}"' if has_other else "leave that out"
                raise InputError(
                    f"time.scheme: the {plan.integrator} integrator cannot honour {feature.value}; {remedy}."
                )

    on_all(system.space.comm, check)
