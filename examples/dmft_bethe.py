"""Real-axis DMFT for the half-filled Hubbard model on the Bethe lattice. Saves dmft_bethe.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

D, U, BETA = 1.0, 1.0, 100.0
omega = 3 * np.sinh(2 * np.linspace(-1, 1, 301)) / np.sinh(2)


def lattice_spectrum(self_energy: np.ndarray) -> np.ndarray:
    z = omega + U / 2 - self_energy.real + 1j * np.maximum(-self_energy.imag, 1e-12)
    return -(2 / (z + np.sqrt(z - D) * np.sqrt(z + D))).imag / np.pi


free = spectrum = lattice_spectrum(np.full(len(omega), U / 2))
for iteration in range(1, 21):
    # Self-consistency: Delta = (D / 2)^2 G, and gamma = -2 Im Delta.
    lead = qif.Lead(qif.Tabulated(omega, 2 * np.pi * (D / 2) ** 2 * spectrum), beta=BETA)
    state = qif.steady_state(qif.AndersonImpurity(U=U), [lead], max_bond=256)
    previous, spectrum = spectrum, lattice_spectrum(state.self_energy(omega))
    change, pinned = abs(spectrum - previous).max(), state.spectral_function(0.0) * np.pi * D / 2
    print(f"{iteration}: change {change:.1e}, A(0) over its pinned value {pinned:.4f}")
    if change < 2e-3:
        break
else:
    raise SystemExit("The loop has not converged")

plt.plot(omega, spectrum, label=f"U = {U:g} D")
plt.plot(omega, free, "k:", label="U = 0")
plt.gca().set(xlabel=r"$\omega / D$", ylabel=r"$A(\omega)$")
plt.legend(frameon=False)
plt.savefig("dmft_bethe.png", dpi=150)
