"""The UFL model: the whole nonlinear residual of a time step as one UFL form. Start reading at `form`."""
