"""Projection on plain arrays: geometry, projectors, kernels and threads."""
