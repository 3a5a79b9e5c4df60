"""The one-way model: a beam that travels in one direction through flat layers, marched along its axis.

In each layer the Laplace transform of the equation is Δp - κ²p = -κ²F, with F(p) = ∫₀ᵖ f and κ = s/c without loss.
For a transverse mode of wavenumber k, with γ² = k² + κ², the part of p that travels forwards obeys

    dp/dx = -γ p + κ² F / (2γ).

Diffraction and loss are therefore exact at any angle. Of the part that travels backwards, only the wave that is bound
to the forward one is kept. It equals F/4.

The field is the sum of a linear part (`propagation`) and of the distortion that F adds to it (`marching`). Each has a
resolution of its own (`resolution`), because the linear part needs wide angles and the distortion needs harmonics.
Where a medium varies in space, the layers are its uniform references, and the rest enters the march by `screens`.
"""
