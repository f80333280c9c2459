"""Traversals of a 2D image, for parallel beams, flat fans and arcs."""
