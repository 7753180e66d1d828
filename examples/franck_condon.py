"""A molecule's current rises in steps, one for each quantum of its vibration.

A strong coupling blocks the first steps. Saves franck_condon.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

OMEGA, GAMMA, BIASES = 1.0, 0.02, np.linspace(0.25, 5, 20)
band = qif.Lorentzian(gamma=GAMMA, width=20.0)


def current(coupling: float, bias: float) -> float:
    # This level lies at the Fermi energy once the molecule has relaxed.
    eps = coupling**2 / OMEGA
    molecule = qif.AndersonHolstein(0, OMEGA, coupling, eps=eps, spin=False, levels=30)
    leads = [qif.Lead(band, beta=15.0, mu=mu) for mu in (bias / 2, -bias / 2)]
    return qif.steady_state(molecule, leads, tol=1e-2).current(0)


for coupling in (1.0, 1.5):
    currents = np.array([current(coupling, bias) for bias in BIASES]) / GAMMA
    print(f"coupling {coupling:g}:", currents.round(3))
    plt.plot(BIASES / OMEGA, currents, "o-", label=f"coupling {coupling:g}")
plt.gca().set(xlabel="bias over the vibration's quantum", ylabel="current over gamma")
plt.legend(frameon=False)
plt.savefig("franck_condon.png", dpi=150)
