"""The numerical work behind each call. Each folder here imports only from those before it:
stationary, problem, accuracy, outputs, methods.
"""
