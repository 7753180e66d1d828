"""The builder of the paper: a Gaussian state, compressed through a circuit."""
