"""The one description of a run: its time slices, each a few gates and sites."""
