"""Microwaves give a dot's resonance side peaks, one photon apart. Saves photon_assisted.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

U, PHOTON, LEVELS = 8.0, 3.0, np.linspace(-1.5, 7.5, 19)
leads = [qif.Lead(qif.Lorentzian(gamma=0.2, width=10.0), beta=4.0, mu=mu) for mu in (0.3, -0.3)]


def current(eps: float, amplitude: float) -> float:
    dot = qif.AndersonImpurity(U=U, eps=lambda t: eps + amplitude * np.cos(PHOTON * t))
    return qif.periodic_state(dot, leads, period=2 * np.pi / PHOTON, tol=1e-2).mean_current(0)


for amplitude in (0.0, 4.5):
    currents = np.array([current(eps, amplitude) for eps in LEVELS])
    print(f"amplitude {amplitude:g}:", currents.round(4))
    plt.plot(LEVELS / PHOTON, currents, "o-", label=f"amplitude {amplitude:g}")
plt.gca().set(xlabel="level over the photon's energy", ylabel="mean current")
plt.legend(frameon=False)
plt.savefig("photon_assisted.png", dpi=150)
