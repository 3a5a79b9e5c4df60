"""The explicit spectral-element stepper: its Python beside its C, its stability and its window."""
