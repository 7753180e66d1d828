"""Dynamical mean-field theory: lattices, and the loop that ties them to `equilibrium`."""
