"""Iterative reconstruction: a measurement, data terms, priors, and one primal-dual solver."""
