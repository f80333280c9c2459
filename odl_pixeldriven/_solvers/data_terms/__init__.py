"""The data terms of the solver, one to a file."""
