"""Finding the poses of a scan that drifted."""
