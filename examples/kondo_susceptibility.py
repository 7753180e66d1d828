"""The spin absorbs near the Kondo scale, which falls with U. Saves kondo_susceptibility.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

lead, omega = qif.Lead(qif.FlatBand(2.0, 10.0), beta=np.inf), np.geomspace(0.01, 10, 80)
for U in (0.0, 3.0, 6.0):
    dot = qif.AndersonImpurity(U)
    chi, error = qif.steady_state(dot, [lead]).susceptibility(
        omega, dot.sz(), tol=0.1, return_error=True
    )
    print(
        f"U = {U:g}: chi_s = {chi[0].real:.2f}, and the peak lies at {omega[chi.imag.argmax()]:.2f}"
    )
    plt.semilogx(omega, chi.imag, label=f"U = {U:g} $\\Gamma$")
    plt.fill_between(omega, chi.imag - error, chi.imag + error, alpha=0.25)
plt.gca().set(xlabel=r"$\omega / \Gamma$", ylabel=r"$\chi''(\omega)$")
plt.legend(frameon=False)
plt.savefig("kondo_susceptibility.png", dpi=150)
