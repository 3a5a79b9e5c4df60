"""The explicit spectral-element stepper, with its tangent, its adjoint, its stability limit and its active region."""
