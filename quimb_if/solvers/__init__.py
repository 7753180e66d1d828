"""Evolution, correlators, steady states, error control, scans and results."""
