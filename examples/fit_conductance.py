"""Fit U and gamma to a measured dI/dV with scipy. Saves fit_conductance.png.

The data here are made by the same model, with noise. Put your own in their place. It takes about
half a minute.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import quimb_if as qif

TRUE, LEVEL, BETA, NOISE = (3.0, 0.2), -1.0, 4.0, 3e-4
BIASES = np.linspace(1, 5, 7)


def conductance(parameters: np.ndarray, tol: float = 1e-2) -> np.ndarray:
    U, gamma = parameters
    leads = [qif.Lead(qif.Lorentzian(gamma, width=20.0), beta=BETA)] * 2
    return qif.bias_sweep(qif.AndersonImpurity(U, eps=LEVEL), leads, BIASES, tol=tol).conductance


measured = conductance(TRUE) + np.random.default_rng(0).normal(0, NOISE, len(BIASES))
# A result jumps by a share of its error where the solver changes its bond. scipy's own tiny steps
# would take that for a slope, so diff_step is a percent, and the search stops at that precision.
fit = least_squares(
    lambda x: (conductance(x) - measured) / NOISE,
    x0=(2.6, 0.15),
    bounds=([1, 0.02], [6, 0.5]),
    x_scale="jac",
    diff_step=1e-2,
    xtol=1e-2,
)
errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
for name, value, error in zip(("U", "gamma"), fit.x, errors):
    print(f"{name} = {value:.3f} +- {error:.3f}")
plt.errorbar(BIASES, measured, NOISE, fmt="o", label="measured")
plt.plot(BIASES, measured + NOISE * fit.fun, label="fit")
plt.legend()
plt.gca().set(xlabel="bias V", ylabel="dI/dV")
plt.savefig("fit_conductance.png", dpi=150)
