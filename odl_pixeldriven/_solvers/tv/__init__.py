"""Reconstruction with total variation: its arguments, its solver, and that solver in memory."""
