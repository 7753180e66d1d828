"""What is worked out from a solution: spectra, flows, cumulants and two-time grids."""
