"""The fast builder: one site tensor from a few damped modes."""
