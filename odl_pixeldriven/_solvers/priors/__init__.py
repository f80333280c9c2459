"""The priors of the solver, one to a file, and their kernels."""
