"""The inverse problem: recovering f, and other parameters, from measured pressures.

An `Experiment` maps the values of all parameters to the predicted data. A `Method` takes a `FitState` from one
iteration to the next, and `reporting` turns the last state into a `Reconstruction`.
"""
