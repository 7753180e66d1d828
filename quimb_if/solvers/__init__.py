"""The numerical work behind each call. Each folder here imports only from those before it:
stationary, setup, accuracy, outputs, methods.
"""
