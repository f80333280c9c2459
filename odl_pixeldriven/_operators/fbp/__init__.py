"""Filtered backprojection: weigh each ray, filter along the detector, backproject."""
