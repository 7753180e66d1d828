"""Cold phonons let a double dot's current flow downhill, off resonance, but not uphill.

Saves phonon_assisted.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BETA, DETUNINGS = 4.0, np.linspace(-4, 4, 17)
band = qif.Lorentzian(gamma=0.4, width=20.0)
leads = [qif.Lead(band, beta=BETA, mu=mu, flavours=dot) for dot, mu in (("a", 5.0), ("b", -5.0))]


def current(alpha: float, detuning: float) -> float:
    dots = qif.DoubleDot(hopping=0.3, eps_a=detuning / 2, eps_b=-detuning / 2, spin=False)
    phonons = qif.BosonBath(qif.Ohmic(alpha, 3.0), beta=BETA, couples_to=dots.n("a") - dots.n("b"))
    return qif.steady_state(dots, [*leads, phonons], tol=1e-2).current(0)


for alpha in (0.0, 0.05):
    currents = np.array([current(alpha, detuning) for detuning in DETUNINGS])
    print(f"alpha {alpha:g}:", currents.round(4))
    plt.plot(DETUNINGS, currents, "o-", label=f"alpha {alpha:g}")
plt.gca().set(xlabel="level of a over that of b", ylabel="current")
plt.legend(frameon=False)
plt.savefig("phonon_assisted.png", dpi=150)
