"""`reconstruct_tv`: its objective, its step sizes, its start and its automatic weight."""
