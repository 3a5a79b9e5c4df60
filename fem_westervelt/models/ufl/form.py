"""The generalised Westervelt equation as a UFL form.

With ψ the velocity potential, p = ψ_t, Φ(p) = p - ∫₀ᵖ f and w = ψ + (b/c²) I^(1-α) p, for every test function v,

    d/dt ∫ Φ(p) v / (ρc²) dx + ∫ ∇w·∇v / ρ dx + ∫ (γ w / ρ + w_t / Z) v ds + weak_terms = ∫ r̃ v / (ρc²) dx.

A step leads from `p_old` to the unknown `p`. It takes a difference of Φ, and all other terms at its middle.
Where the loss varies in space, w is ψ, and the loss enters through c and r̃ instead (see `stepping.inertia`).
"""

import ufl
from ufl import grad, inner

from ...fem.system import System
from .fields import StepFields
from .weak_terms import Symbols, WeakTerms


class WeakForm(StepFields):
    """The residual of a time step, with the `StepFields` that it depends on. Construction is collective.

    Attributes:
        residual: The left side of the equation minus the right. The loads of transducers are a vector beside it.
        jacobian: Its derivative with respect to `p`.
        weak_terms: The problem's further terms.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        v, dx, ds, dt, rho, c = self.v, self.dx, self.ds, self.dt, self.rho, self.c

        p = (self.p + self.p_old) / 2
        psi = self.psi_old + dt / 2 * p
        w = self.w_memory + self.w_gain * p
        w_t = self.w_t_memory + self.w_t_gain * p
        Phi_t = ((self.p - self.F(self.p)) - (self.p_old - self.F_old(self.p_old))) / dt

        residual = (Phi_t - self.source) * v / (rho * c**2) * dx + inner(grad(w), grad(v)) / rho * dx
        for side, gamma_over_rho in self.robin.items():
            residual += gamma_over_rho * w * v * ds(side)
        for side, admittance in self.admittance.items():
            residual += admittance * w_t * v * ds(side)

        symbols = Symbols(p, (self.p - self.p_old) / dt, psi, v, self.x, self.t, dx, ds, self.mesh)
        self.weak_terms = WeakTerms(system, symbols)
        self.residual = self.revolved(residual + self.weak_terms.form)
        self.jacobian = ufl.derivative(self.residual, self.p)
