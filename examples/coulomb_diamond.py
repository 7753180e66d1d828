"""A Coulomb diamond with its cotunnelling steps, in meV, mK and nA. Saves coulomb_diamond.png.

A magnetic field splits the spin. Inside the diamond the conductance steps up where the bias can pay
for a spin flip. It takes a few minutes, on all cores.
"""

from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
from scipy.constants import e, hbar, k

import quimb_if as qif

# With energies in meV, a current comes in e meV / hbar, and a conductance in e^2 / hbar.
MEV = 1e-3 * e
NANOAMPERE, E2_OVER_H = 1e-9 * hbar / (e * MEV), 1 / (2 * np.pi)

U, ZEEMAN, GAMMA, MILLIKELVIN = 2.0, 0.5, 0.03, 500
GATES, BIASES = np.linspace(-3, 1, 41), np.linspace(-2.4, 2.4, 33)

if __name__ == "__main__":
    lead = qif.Lead(qif.Lorentzian(GAMMA, width=10.0), beta=MEV / (k * 1e-3 * MILLIKELVIN))
    with ProcessPoolExecutor() as pool:
        found = qif.stability_diagram(
            lambda gate: qif.AndersonImpurity(U, eps=gate, field=ZEEMAN),
            [lead, lead],
            GATES,
            BIASES,
            rtol=0.1,
            executor=pool,
            progbar=True,
        )
    print(f"The largest current is {found.current.max() / NANOAMPERE:.2f} nA")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    found.plot(log=True, ax=left).set(xlabel="level (meV)", ylabel="bias (mV)")
    middle = len(GATES) // 2
    inside = abs(BIASES) < 0.55 * U
    curve, error = (x[middle, inside] for x in (found.conductance, found.conductance_error))
    right.errorbar(BIASES[inside], curve / E2_OVER_H, error / E2_OVER_H, marker="o")
    right.set(xlabel="bias (mV)", ylabel=r"$dI/dV$ in the middle of the diamond ($e^2/h$)")
    figure.savefig("coulomb_diamond.png", dpi=150)
