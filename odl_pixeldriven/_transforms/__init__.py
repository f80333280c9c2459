"""The public operator classes, their constructors, and the back ends of ``RayTransform``."""
