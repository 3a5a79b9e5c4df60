"""The public `simulate`, which runs a forward model with its recorders, its error estimate and its checkpoint."""
