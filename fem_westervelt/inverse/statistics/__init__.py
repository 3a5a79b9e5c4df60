"""Priors, posteriors and noise, and the error bars and warnings that follow from them."""
