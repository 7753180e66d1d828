"""A minimal Kitaev chain: two spinless dots with hopping and pairing. Saves kitaev_chain.png.

At its sweet spot each dot holds a Majorana mode, and the conductance at zero bias is near 2 e^2/h.
A repulsion V between the dots only moves that spot.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

HOPPING, V = 1.0, 1.0


def chain(pairing: float) -> qif.Impurity:
    def hamiltonian(m: Any) -> Any:
        link = HOPPING * m.ddag("a") @ m.d("b") + pairing * m.d("a") @ m.d("b")
        return link + link.H + V * m.n("a") @ m.n("b") - V / 2 * m.n()

    return qif.Impurity(["a", "b"], hamiltonian)


leads = [qif.Lead(qif.Lorentzian(0.1, 20.0), beta=300, flavours=[x]) for x in "ab"]
biases = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.4])
for pairing, label in (
    (HOPPING + V / 2, "at the sweet spot"),
    (HOPPING + V / 2 - 0.2, "beside it"),
):
    # Only the first lead is biased: the superconductor that pairs the dots is grounded.
    found = qif.bias_sweep(chain(pairing), leads, biases, bias=(1, 0), tol=0.1)
    values, errors = 2 * np.pi * found.conductance, 2 * np.pi * found.conductance_error
    print(f"{label}: G(0) = {values[0]:.2f} +- {errors[0]:.2f} e^2/h")
    plt.errorbar(biases, values, errors, marker="o", label=label)
plt.legend()
plt.gca().set(xlabel="bias V", ylabel=r"local $dI/dV$ in $e^2/h$")
plt.savefig("kitaev_chain.png", dpi=150)
