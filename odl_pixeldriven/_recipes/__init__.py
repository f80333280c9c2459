"""Whole steps from a scan to a picture: finding the axis, and total variation."""
