"""Compiled loops on plain arrays. Nothing in this folder knows ODL.

The kernels apply the plain matrix and its transpose. They allocate nothing and check no
bounds: every detector position is clamped into a zero margin before it becomes an index.
"""
