"""The current through a dot between two magnets, against their angle. Saves spin_valve.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BANDS, ANGLES = (qif.Lorentzian(1.6, 5.0), qif.Lorentzian(0.4, 5.0)), np.linspace(0, np.pi, 7)


def current(U: float, angle: float) -> float:
    left = qif.Ferromagnet(*BANDS, axis=(0, 0, 1))
    right = qif.Ferromagnet(*BANDS, axis=(np.sin(angle), 0, np.cos(angle)))
    leads = [qif.Lead(left, beta=1.0, mu=1.0), qif.Lead(right, beta=1.0, mu=-1.0)]
    return qif.steady_state(qif.AndersonImpurity(U=U, eps=0.0), leads, max_bond=32).current(0)


for U in (0.0, 4.0):
    currents = np.array([current(U, angle) for angle in ANGLES])
    print(f"U = {U:g}:", currents.round(4))
    plt.plot(np.degrees(ANGLES), currents / currents[0], "o-", label=f"U = {U:g}")
plt.gca().set(xlabel="angle in degrees", ylabel="current over that of parallel magnets")
plt.legend(frameon=False)
plt.savefig("spin_valve.png", dpi=150)
