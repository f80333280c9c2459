"""The ODL face: arguments, spaces, weights, adjoints and pickles."""
