"""Where a pixel lands on the detector, and how its mass is shared among the bins there."""
