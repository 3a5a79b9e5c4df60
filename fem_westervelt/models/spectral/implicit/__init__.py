"""Crank–Nicolson with SNES: the only room that knows the solvers of PETSc."""
