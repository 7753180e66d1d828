"""The Kondo peak, and its splitting under bias. Saves kondo_peak.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

dot, band = qif.AndersonImpurity(U=6.0), qif.Lorentzian(gamma=1.0, width=10.0)  # Gamma = 1 in all
omega = np.linspace(-6, 6, 241)
for bias in (0.0, 1.0, 2.0):
    leads = [qif.Lead(band, beta=20.0, mu=side * bias / 2) for side in (1, -1)]
    state = qif.steady_state(dot, leads, max_bond=256)
    plt.plot(omega, np.pi * state.spectral_function(omega), label=rf"$V = {bias:g}\,\Gamma$")
    print(f"V={bias:g}: current {state.current(0):.4f}, A(0) = {state.spectral_function(0):.3f}")
plt.gca().set(xlabel=r"$\omega / \Gamma$", ylabel=r"$\pi \Gamma A(\omega)$")
plt.legend(frameon=False)
plt.savefig("kondo_peak.png", dpi=150)
