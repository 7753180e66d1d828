"""The ways to solve a `Setup`. None has any error control of its own."""
