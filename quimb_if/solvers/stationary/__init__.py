"""The equation L X = 0 and its resolvent, by Krylov methods."""
