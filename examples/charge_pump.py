"""A turnstile: level and barriers cycle, and charge flows unbiased. Saves charge_pump.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import quimb_if as qif

PERIOD = 12.0
RATE, BAND = 2 * np.pi / PERIOD, qif.Lorentzian(gamma=1.5, width=8.0)

# The dot fills while it is open to the left, and empties while it is open to the right.
dot = qif.AndersonImpurity(U=8.0, eps=lambda t: 3 * np.cos(RATE * t))
left = qif.Lead(BAND, beta=2.0, coupling=lambda t: (1 + np.sin(RATE * t)) / 2)
right = qif.Lead(BAND, beta=2.0, coupling=lambda t: (1 - np.sin(RATE * t)) / 2)
cycle = qif.periodic_state(dot, [left, right], period=PERIOD)

mean, error = cycle.mean_current(0, return_error=True)
print(f"Each cycle moves {PERIOD * mean:.3f} +- {PERIOD * error:.3f} electrons")
for lead, sign, label in ((0, 1, "taken from the left"), (1, -1, "given to the right")):
    charge = sign * cumulative_trapezoid(cycle.current(lead), cycle.times, initial=0)
    plt.plot(cycle.times / PERIOD, charge, label=label)
plt.gca().set(xlabel="time over the period", ylabel="electrons")
plt.legend(frameon=False)
plt.savefig("charge_pump.png", dpi=150)
