"""The README's picture: results beside independent ones. Takes ten minutes."""

from harness import ROOT  # isort: skip

import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from heom import cold_heom

import quimb_if as qif
from tests.helpers import reference

BETA, OMEGA = 50.0, np.linspace(-4, 4, 801)
THEIRS = {"color": "k", "linestyle": "none", "marker": "o", "markersize": 4, "fillstyle": "none"}


def quench(ax: Any) -> None:
    times, lead = np.linspace(0, 5, 101), qif.Lead(qif.Lorentzian(2, 10), beta=50)
    result = qif.evolve(qif.AndersonImpurity(U=8), [lead], initial="up", times=times)
    ax.plot(times, result.populations[:, 1:], label=["up", "down", "double"])
    ax.plot(times[::5], cold_heom(times[::5], 5)[:, 1:], label=["HEOM", None, None], **THEIRS)
    ax.set(xlabel=r"$\Gamma t$", ylabel="population", title=r"Quench, $U = 8\,\Gamma$")
    ax.legend(frameon=False, loc="upper right", ncols=2)


def kondo_peak(ax: Any) -> None:
    omega, lead = np.geomspace(3e-3, 9, 120), qif.Lead(qif.FlatBand(2, 10), beta=np.inf)
    U, _, _, _, half_width, *_ = reference("nrg_ground_state")[:3].T
    for each in U:
        state = qif.steady_state(qif.AndersonImpurity(each), [lead], max_bond=2048)
        ax.semilogx(omega, np.pi * state.spectral_function(omega), label=rf"${each:g}\,\Gamma$")
    ax.plot(half_width, 0 * U + 0.5, label="NRG half-width", **THEIRS)
    ax.axhline(1, color="k", lw=0.6, ls=":")
    ax.set(xlabel=r"$\omega / \Gamma$", ylabel=r"$\pi \Gamma A(\omega)$", ylim=(0, 1.3))
    ax.set(title="Kondo peak, $T = 0$")
    ax.legend(frameon=False, loc="upper center", ncols=4, columnspacing=0.8, handlelength=1)


def mott_transition(ax: Any) -> None:
    inset, matsubara = ax.inset_axes((0.7, 0.6, 0.28, 0.37)), np.pi * np.arange(1, 12, 2) / BETA
    for U, _, *green in reference("cthyb_bethe"):
        found = qif.dmft(qif.Lattice.bethe(0.5), qif.AndersonImpurity(U), beta=BETA)
        ax.plot(OMEGA, found.spectral_function(OMEGA), label=f"$U = {U:g}\\,D$")
        inset.plot(matsubara, found.green_matrix(1j * matsubara)[:, 0, 0].imag)
        inset.plot(matsubara[:3], green, **THEIRS)
    ax.plot([], label="CT-HYB", **THEIRS)
    inset.set_xlabel(r"$\omega_n / D$", labelpad=0, fontsize=8)
    inset.set_ylabel(r"$D\,$Im$\,G$", labelpad=0, fontsize=8)
    inset.tick_params(labelsize=7)
    ax.set(xlabel=r"$\omega / D$", ylabel=r"$D A(\omega)$", xlim=(-3.5, 3.5), ylim=(0, 0.75))
    ax.set(title=r"Mott transition in DMFT, $\beta D = 50$")
    ax.legend(frameon=False, loc="upper left")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qif.ConvergenceWarning)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for draw, ax in zip((quench, kondo_peak, mott_transition), axes):
        draw(ax)
    figure.savefig(ROOT / "docs" / "images" / "results.png", dpi=120)
