"""A turnstile: level and barriers cycle, and charge flows unbiased. Saves charge_pump.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import cumulative_trapezoid

import quimb_if as qif

PERIOD, CYCLES = 12.0, 3
RATE, BAND = 2 * np.pi / PERIOD, qif.Lorentzian(gamma=1.5, width=8.0)

# The dot fills while it is open to the left, and empties while it is open to the right.
dot = qif.AndersonImpurity(U=8.0, eps=lambda t: 3 * np.cos(RATE * t))
left = qif.Lead(BAND, beta=2.0, coupling=lambda t: (1 + np.sin(RATE * t)) / 2)
right = qif.Lead(BAND, beta=2.0, coupling=lambda t: (1 - np.sin(RATE * t)) / 2)
result = qif.evolve(
    dot, [left, right], initial="empty", t_max=CYCLES * PERIOD, dt=0.05, max_bond=128
)

for lead, sign, label in ((0, 1, "taken from the left"), (1, -1, "given to the right")):
    charge = sign * cumulative_trapezoid(result.current(lead), result.times, initial=0)
    plt.plot(result.times / PERIOD, charge, label=label)
    print(f"{label} in the last cycle: {charge[-1] - charge[-1 - len(charge) // CYCLES]:.3f}")
plt.gca().set(xlabel="cycles", ylabel="electrons")
plt.legend(frameon=False)
plt.savefig("charge_pump.png", dpi=150)
