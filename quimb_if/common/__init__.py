"""Argument checks, time grids and memory guards that every layer shares."""
