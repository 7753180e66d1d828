"""The paper's I-V curves between two chains at zero temperature. Saves paper_transport.png.

The paper gives the coupling as 0.3162, with which each lead alone makes Gamma = 0.1. Published
runs of the same figure use 0.2236, with which both leads together do; that is the default.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import quad

import quimb_if as qif

GAMMA = 0.1
COUPLINGS = {"published": 0.2236, "paper": 0.3162}
REPULSIONS = (0, 2, 4, 6, 8)  # in units of Gamma


def leads(coupling: float, bias: float) -> list[qif.Lead]:
    chain = qif.Chain(hopping=1.0, coupling=coupling)
    return [qif.Lead(chain, beta=np.inf, mu=side * bias * GAMMA / 2) for side in (1, -1)]


def currents(coupling: float, four: bool, bias: float) -> list[float]:
    """One set of influence functionals serves every U."""
    if four:
        build = partial(
            qif.influence_functional, dt=0.07, steps=600, max_bond=32, method="fishman-white"
        )
        functionals, options = list(map(build, leads(coupling, bias))), {"max_state_bond": 32}
    else:
        functionals, options = (
            [qif.influence_functional(leads(coupling, bias), 0.28, 150, max_bond=192)],
            {},
        )
    dots = (qif.AndersonImpurity(U=U * GAMMA) for U in REPULSIONS)
    results = (qif.evolve(dot, functionals, initial="empty", **options) for dot in dots)
    return [(result.current(0)[-1] - result.current(1)[-1]) / (2 * GAMMA) for result in results]


def landauer(coupling: float, bias: float) -> float:
    def transmission(omega: float) -> float:
        delta = coupling**2 * (omega - 1j * np.sqrt(4 - omega**2)) / 2
        return 4 * delta.imag**2 / abs(omega - 2 * delta) ** 2

    return quad(transmission, -bias * GAMMA / 2, bias * GAMMA / 2)[0] / (np.pi * GAMMA)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coupling", choices=COUPLINGS, default="published")
    parser.add_argument(
        "--paper", action="store_true", help="four Fishman-White IFs: ten minutes a bias"
    )
    arguments = parser.parse_args()
    coupling, biases = COUPLINGS[arguments.coupling], [0.36, 1, 2, 3, 4.5, 6, 8, 10, 12.5, 14.8]
    with ProcessPoolExecutor() as pool:
        table = qif.scan(
            partial(currents, coupling, arguments.paper), biases, executor=pool, progbar=True
        )

    figure, ax = plt.subplots(figsize=(7, 4.6), layout="constrained")
    fine = np.linspace(0, 15, 100)
    ax.plot(fine, [landauer(coupling, bias) for bias in fine], "k", lw=1, label="Landauer")
    for U, curve in zip(REPULSIONS, np.transpose(table)):
        ax.plot(biases, curve, "o-" if U else "o", ms=4, lw=1, label=rf"$U = {U}\,\Gamma$")
        print(f"U={U}:", np.round(curve, 3))
    ax.set(xlabel=r"$V / \Gamma$", ylabel=r"$I / \Gamma$", title=f"coupling {coupling}")
    ax.legend(frameon=False, loc="upper left", fontsize=8)

    inset, dot = ax.inset_axes((0.66, 0.11, 0.32, 0.3)), qif.AndersonImpurity(U=2 * GAMMA)
    for bond, style in ((16, ":"), (32, "-")):
        options = {"max_bond": bond, "merge": False, "max_state_bond": 32}
        result = qif.evolve(dot, leads(coupling, 14.8), initial="up", t_max=42, dt=0.14, **options)
        for k, (lead, spin) in enumerate((x, s) for x in (0, 1) for s in ("up", "down")):
            current = (1 - 2 * lead) * result.current(lead, spin) / GAMMA
            inset.plot(GAMMA * result.times, current, style, color=f"C{k}", lw=1)
    inset.set_title("each lead and spin; bond 16 dotted, 32 solid", fontsize=6)
    inset.set_xlabel(r"$\Gamma t$", fontsize=7, labelpad=0)
    inset.tick_params(labelsize=6)
    figure.savefig("paper_transport.png", dpi=150)


if __name__ == "__main__":
    main()
