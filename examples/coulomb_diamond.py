"""A Coulomb diamond: dI/dV over gate and bias, scanned on all cores. Saves coulomb_diamond.png.

It takes about a minute.
"""

from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

U, BAND = 4.0, qif.Lorentzian(gamma=0.2, width=20.0)
GATES, BIASES = np.linspace(-6, 2, 17), np.linspace(0, 6, 7)


def conductances(eps: float) -> np.ndarray:
    dot, lead = qif.AndersonImpurity(U=U, eps=eps), qif.Lead(BAND, beta=4.0)
    return 2 * np.pi * qif.bias_sweep(dot, [lead, lead], BIASES, tol=3e-2).conductance


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        values = qif.scan(conductances, GATES, executor=pool, progbar=True)
    half = np.transpose(values)  # equal leads: even in the bias
    mesh = plt.pcolormesh(GATES, np.r_[-BIASES[:0:-1], BIASES], np.r_[half[:0:-1], half])
    plt.colorbar(mesh, label=r"$dI/dV$ in $e^2/h$")
    plt.gca().set(xlabel="level eps", ylabel="bias V")
    plt.savefig("coulomb_diamond.png", dpi=150)
