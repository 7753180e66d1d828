"""Sweeps: a `TreeState` is carried along a `Timeline`, and read as rho and currents."""
