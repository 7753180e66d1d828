"""Pauli spin blockade in a double dot: a rectifier. Saves spin_blockade.png.

One electron stays on dot b. A second that comes from dot a is stuck if the two form a triplet, so
little flows that way. It takes about 15 s.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

dots = qif.DoubleDot(hopping=0.2, eps_a=-2, eps_b=-6, U=6, V=2)
band, biases = qif.Lorentzian(gamma=0.2, width=20.0), np.array([-3, -2, -1, -0.5, 0.5, 1, 2, 3])


def current(bias: float) -> tuple[float, float]:
    sides = zip("ab", (bias / 2, -bias / 2))
    leads = [qif.Lead(band, beta=10, mu=mu, flavours=dots.flavours_of(x)) for x, mu in sides]
    # A blocked current is far below its usual size, so its error must follow its own value.
    return qif.steady_state(dots, leads).current(0, rtol=0.05, return_error=True)


values, errors = np.transpose(qif.scan(current, biases))
for bias, value, error in zip(biases, values, errors):
    print(f"V = {bias:4.1f}: I = {value:9.2e} +- {error:.0e}")
plt.errorbar(biases, values, errors, marker="o")
plt.gca().set(xlabel="bias V", ylabel="current from a to b")
plt.savefig("spin_blockade.png", dpi=150)
