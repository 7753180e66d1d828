"""The ways to solve a `Problem`. None has any error control of its own."""
