"""Saving and loading: the archive, today's kinds of record, and a reader for each old format."""

from .archive import VERSION, load, save

__all__ = ["VERSION", "load", "save"]
