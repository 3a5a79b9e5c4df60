"""The tuned time steppers: explicit spectral elements in C, and Crank–Nicolson with PETSc."""
