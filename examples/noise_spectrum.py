"""The noise of a biased dot bends where a photon can pay for the bias. Saves noise_spectrum.png.

The dot conducts only by cotunnelling, so the slope of S(omega) has a step at omega = V.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

dot, omega = qif.AndersonImpurity(U=2.0, eps=6.0), np.linspace(0, 3, 61)
_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
for bias in (1.0, 2.0):
    leads = [qif.Lead(qif.Lorentzian(1.0, 20.0), beta=20.0, mu=s * bias / 2) for s in (1, -1)]
    state = qif.steady_state(dot, leads)
    noise = state.noise(0, omega=omega, tol=3e-3)
    print(f"V = {bias:g}: S(0) / I = {noise[0] / state.current(0):.2f}")
    top.plot(omega, noise, label=f"V = {bias:g}")
    bottom.plot(omega, np.gradient(noise, omega))
top.set(ylabel=r"$S(\omega)$")
bottom.set(xlabel=r"$\omega$", ylabel=r"$dS/d\omega$")
top.legend(frameon=False)
plt.savefig("noise_spectrum.png", dpi=150)
