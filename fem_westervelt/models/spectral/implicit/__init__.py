"""The Crank–Nicolson stepper. No other package uses the solvers of PETSc."""
