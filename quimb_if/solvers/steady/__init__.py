"""Stationary states and their spectra, by Krylov methods."""
