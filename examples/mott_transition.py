"""The Mott transition of the Bethe lattice, with its hysteresis. Saves mott_transition.png.

At each temperature it follows the metal up in U and the insulator down, until each is lost. Between
those two lines both exist. It takes about ten minutes. The half-width of the band is 1.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

LATTICE, STEP = qif.Lattice.bethe(0.5), 0.04


def is_metal(state: Any) -> bool:
    """In a metal |G| still rises towards the lowest frequency, and in an insulator it falls."""
    first, second = abs(state.green_matrix(1j * state.omega_n[:2])[:, 0, 0])
    return first > second


def follow(beta: float, start: float, step: float) -> Any:
    """U and the double occupancy along one phase, up to the first point in the other."""
    state, path = None, []
    for U in [start, *(2.4 - 3 * step + step * np.arange(20))]:
        try:
            state = qif.dmft(LATTICE, qif.AndersonImpurity(U), beta=beta, tol=0.05, guess=state)
        except qif.NotConverged:  # right where the phase ends
            continue
        path.append((U, state.state.populations[3]))
        if is_metal(state) != (step > 0):
            break
    return np.transpose(path[1:])


if __name__ == "__main__":
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    betas, lines = np.array([45.0, 60.0, 80.0, 120.0]), []
    for k, beta in enumerate(betas):
        up, down = follow(beta, 2.0, STEP), follow(beta, 3.0, -STEP)
        lines.append([down[0, -2:].mean(), up[0, -2:].mean()])
        print(f"beta = {beta:g}: both exist from U = {lines[-1][0]:.2f} to {lines[-1][1]:.2f}")
        left.plot(*up, ">-", color=f"C{k}", label=rf"$\beta D = {beta:g}$")
        left.plot(*down, "<--", color=f"C{k}")
    left.set(xlabel="U / D", ylabel="double occupancy")
    left.legend(frameon=False)
    right.fill_betweenx(1 / betas, *np.transpose(lines), alpha=0.2, label="both phases")
    for line, label in zip(np.transpose(lines), ("the insulator ends", "the metal ends")):
        right.errorbar(line, 1 / betas, xerr=STEP / 2, fmt="o-", label=label)
    right.set(xlabel="U / D", ylabel="T / D")
    right.legend(frameon=False)
    plt.savefig("mott_transition.png", dpi=150)
