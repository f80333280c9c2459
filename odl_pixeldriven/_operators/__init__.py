"""The ODL operators: arguments, spaces, adjoints, back ends, FBP, and adapters."""
