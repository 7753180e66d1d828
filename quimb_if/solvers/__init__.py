"""The numerical work behind each call: runs, correlators, steady states, error control."""
