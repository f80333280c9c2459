"""Traversals of a volume that is no stack: cones, helices, and parallel rays in any direction."""
