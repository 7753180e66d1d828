"""From the arguments of a call to a `Problem`: plain data, which can be run at any accuracy."""
