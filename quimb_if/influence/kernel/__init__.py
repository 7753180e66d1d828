"""The builder from a memory kernel that is given step by step, as in imaginary time."""
