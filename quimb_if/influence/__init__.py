"""Influence functionals: their blocks, their gauge and their two builders."""
