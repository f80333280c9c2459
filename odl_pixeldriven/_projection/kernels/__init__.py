"""Compiled loops on plain arrays. Nothing in this folder knows ODL.

The kernels apply the plain matrix and its transpose. They allocate nothing and check no bounds:
every detector position is clamped into a zero margin before it becomes an index.

==============  ==========================================================================
`simd`          the vector type, and what each CPU makes of it
`compiling`     one source for every `spec.Spec`, and the cache
`beams`         where a pixel lands, and how its mass is shared among the bins there
`plane`         the traversals of a 2D image
`stack`         those of slices that share one 2D geometry
`cone`          those of any other volume
`fourier`       those of the band-limited pixel
==============  ==========================================================================

docs/architecture.md draws each traversal, and defines the words that these files use.
"""
