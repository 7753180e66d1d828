"""The conductance of a Kondo dot is universal in units of T_K. Saves kondo_universal.png.

It takes a quarter of an hour, most of it for U = 16.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BAND = qif.WideBand(gamma=1.0)  # two such leads give Gamma = 1
CURVES = {"V": (0.2, 8.0), "T": (0.05, 5.0), "B": (0.2, 8.0)}  # their ranges, over T_K


def conductance(
    U: float, tol: float, V: float = 0, T: float = 0, B: float = 0
) -> tuple[float, float]:
    """dI/dV and its error, in units of 2 e^2 / h."""
    leads = [qif.Lead(BAND, beta=1 / T if T else np.inf, mu=side * V / 2) for side in (1, -1)]
    state = qif.steady_state(qif.AndersonImpurity(U, field=B), leads, tol=0.01)
    value, error = state.conductance(tol=tol, return_error=True)
    return np.pi * value, np.pi * error


figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
for U, tol, style, places in (
    (10, 0.05, "-", np.linspace(0, 1, 6)),
    (13, 0.08, "o", np.array([0.1, 0.45, 0.8])),
    (16, 0.12, "s", np.array([0.3, 0.65])),
):
    cold = [qif.Lead(BAND, beta=np.inf)] * 2
    kondo = qif.kondo_temperature(qif.AndersonImpurity(U), cold, tol=tol / 2)
    print(f"U = {U}: T_K = {kondo:.5f}", flush=True)
    for panel, (name, (low, high)) in zip(panels, CURVES.items()):
        ratios = low * (high / low) ** places
        values, errors = np.transpose([conductance(U, tol, **{name: x * kondo}) for x in ratios])
        print(f"  {name} / T_K = {ratios.round(2)}: G = {values.round(3)}", flush=True)
        label = rf"$U = {U}\,\Gamma$, $T_K = {kondo:.2g}\,\Gamma$"
        panel.errorbar(ratios, values, errors, fmt=style, markersize=4, label=label)
        panel.set(xscale="log", xlabel=f"${name} / T_K$", ylim=(0, 1.05))
        panel.tick_params(axis="x", which="minor", labelbottom=False)
panels[0].set_ylabel(r"$G\ /\ (2e^2/h)$")
panels[0].legend(frameon=False)
figure.savefig("kondo_universal.png", dpi=120)
