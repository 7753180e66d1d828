"""Chains of interacting sites, whose operators, gates and outputs all stay local."""
