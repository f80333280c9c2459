"""Traversals of slices that share one 2D geometry: stacks, and batches of images."""
