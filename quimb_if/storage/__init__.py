"""Saving and loading: the archive, the schema, and readers for each earlier format."""
