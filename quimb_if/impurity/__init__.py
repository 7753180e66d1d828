"""Flavours, operators, states and models. Knows no leads."""
