"""What users get back, and its plots."""
