"""Bands, leads and their quadrature. Knows no tensors."""
