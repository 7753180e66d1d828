"""Time slices, fermionic signs, whole networks, sweeps and drawing."""
