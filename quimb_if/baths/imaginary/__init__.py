"""The leads in imaginary time, on the folded circle."""
