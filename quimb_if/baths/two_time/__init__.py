"""The bath of a `TwoTimeLead`, whose hybridisation is given on a square of two times."""
