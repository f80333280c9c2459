"""`pdhg`: reading any objective of ODL's, and choosing the solver's parts for it."""
