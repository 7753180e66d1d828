"""From the arguments of a call to a `Setup`: plain data, which can be run at any accuracy."""
