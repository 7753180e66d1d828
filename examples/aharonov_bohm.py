"""Aharonov-Bohm oscillations of two dots between shared leads. Saves aharonov_bohm.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BAND, FLUXES = qif.Lorentzian(gamma=0.5, width=5.0), np.linspace(0, 2 * np.pi, 13)


def current(repulsion: float, flux: float) -> float:
    dots = qif.DoubleDot(hopping=0.0, eps_a=0.6, eps_b=-1.0, V=repulsion, spin=False)
    leads = [
        qif.Lead(
            BAND, beta=1.0, mu=side / 2, couples_to=[{"a": 1, "b": np.exp(0.5j * side * flux)}]
        )
        for side in (1, -1)
    ]
    return qif.steady_state(dots, leads, max_bond=24).current(0)


for repulsion in (0.0, 3.0):
    currents = [current(repulsion, flux) for flux in FLUXES]
    print(f"V = {repulsion:g}:", np.round(currents, 4))
    plt.plot(FLUXES / (2 * np.pi), currents, "o-", label=f"V = {repulsion:g}")
plt.gca().set(xlabel="flux in quanta", ylabel="current")
plt.legend(frameon=False)
plt.savefig("aharonov_bohm.png", dpi=150)
