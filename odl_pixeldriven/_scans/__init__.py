"""From measured arrays to line integrals and a geometry. Nothing here needs an operator."""
