"""Bayesian linear regression with its priors and noise models, and the reduction of long or shocked records."""
