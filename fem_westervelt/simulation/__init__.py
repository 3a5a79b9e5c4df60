"""`simulate`: one run of a forward model with its recorders, its error estimate and its checkpoint."""
