"""A dot between superconductors. Saves josephson.png.

It shows Andreev oscillations, the AC current, and the 0-pi transition in equilibrium.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

# A gap converges slowly with the bond, so the curves in time are good to some percent.
warnings.filterwarnings("ignore", ".*band has a gap")

dot, band = qif.AndersonImpurity(U=1.0), qif.Lorentzian(gamma=0.5, width=10.0)
_, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
for ax, phase, bias in zip(axes, (1.5, 0.0), (0.0, 0.8)):
    leads = [
        qif.Lead(
            qif.Superconductor(band, gap=1.0, phase=side * phase / 2),
            beta=20.0,
            shift=side * bias / 2,
        )
        for side in (1, -1)
    ]
    options = {"t_max": 10.0, "dt": 0.125, "max_bond": 128, "state_cutoff": 1e-3}
    result = qif.evolve(dot, leads, initial="empty", **options)
    through = (result.current(0) - result.current(1)) / 2
    print(f"phase {phase:g}, bias {bias:g}:", through[::10].round(3))
    ax.plot(result.times, through, label="current through the dot")
    ax.plot(result.times, result.expect(dot.n()) / 2, label="filling")
    ax.set(xlabel=r"$\Delta t$", title=f"phase {phase:g}, bias {bias:g}")
axes[0].legend(frameon=False)

# A strong repulsion leaves one spin on the dot, and a pair that passes it changes its sign.
phases = np.linspace(0, np.pi, 9)
for U in (0.5, 1.5, 3.0):
    currents = []
    for phase in phases:
        orders = [qif.Superconductor(band, gap=1.0, phase=side * phase / 2) for side in (-1, 1)]
        leads = [qif.Lead(order, beta=20.0) for order in orders]
        currents.append(qif.equilibrium(qif.AndersonImpurity(U), leads, tol=1e-2).current(0))
    print(f"U = {U:g}, supercurrent:", np.round(currents, 3))
    axes[2].plot(phases / np.pi, currents, "o-", label=f"U = {U:g}")
axes[2].set(xlabel=r"phase / $\pi$", title="supercurrent")
axes[2].legend(frameon=False)
plt.savefig("josephson.png", dpi=150)
