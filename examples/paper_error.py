"""The paper's error figure e(t, bond), with both builders. Saves paper_error.png.

The error is the trace norm of the distance from the same builder's largest bond. By default it
takes about a minute. With --paper it uses the paper's own size, and takes about an hour.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import quimb_if as qif

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paper", action="store_true", help="400 steps, bonds up to 512")
paper = parser.parse_args().paper
steps, bonds = (400, [8, 16, 32, 64, 128, 256, 512]) if paper else (40, [8, 16, 32, 64, 128])

# The paper counts time in 1 / Gamma, and names no U for this figure: this is its quench's.
GAMMA = 0.1
lead = qif.Lead(qif.Chain(hopping=1.0, coupling=0.3162, length=400), beta=np.inf)
dot, dt = qif.AndersonImpurity(U=8 * GAMMA), 4 / GAMMA / steps

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, method in zip(axes, ("fishman-white", "modes")):
    functionals = (
        qif.influence_functional(lead, dt, steps, max_bond=b, method=method) for b in bonds
    )
    *runs, best = (qif.evolve(dot, [mps], initial="up") for mps in functionals)
    errors = np.array([np.linalg.norm(run.rho - best.rho, "nuc", axis=(1, 2)) for run in runs])
    print(method, *(f"{bond}: {error:.1e}" for bond, error in zip(bonds, errors.max(axis=1))))
    rows = np.arange(len(runs))
    mesh = ax.pcolormesh(GAMMA * best.times[1:], rows, errors[:, 1:], norm=LogNorm(1e-6, 1e-1))
    ax.set_yticks(rows, bonds[:-1])
    ax.set(xlabel=r"$\Gamma t$", title=method)
axes[0].set_ylabel("bond")
figure.colorbar(mesh, label="e(t, bond)")
figure.savefig("paper_error.png", dpi=150)
