"""The relative cost of a time step with each integrator."""

from .plan import Integrator

# The cost of one implicit step, in explicit steps on the same mesh. It is a heuristic.
IMPLICIT_STEP_COST = 15

# The cost of one step, in applications of the stiffness operator. The leapfrog makes two. Runge–Kutta makes four, and
# a half is added for its other work (a heuristic). Crank–Nicolson is never ranked against the explicit integrators by
# this table, so it does not matter which of them its entry is derived from.
STEP_COSTS: dict[Integrator, float] = {"leapfrog": 2, "runge_kutta": 4.5, "crank_nicolson": 4 * IMPLICIT_STEP_COST}
