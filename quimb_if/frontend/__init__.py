"""The public calls: each checks its arguments, lays a grid, and hands over to a solver."""
