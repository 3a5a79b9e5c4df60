"""This package turns each nonlinearity f into a piecewise polynomial table that compiled code can evaluate."""
