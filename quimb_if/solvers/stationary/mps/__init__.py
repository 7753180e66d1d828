"""The steady state of two flavours as a matrix product state over the modes of wide leads."""
