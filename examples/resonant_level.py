"""The interacting resonant level conducts less as the bias grows. Saves resonant_level.png.

At its self-dual point the current is known exactly (Boulat, Saleur and Schmitteckert, Phys. Rev.
Lett. 101, 140601). That curve's scale on this lattice is fitted, and holds to about 2%.
"""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

HOPPING, V = 0.3, 2.0
SCALE = 3.2 * HOPPING ** (4 / 3)

# These levels turn V n n' into V (n - 1/2) (n' - 1/2).
chain = qif.DotChain(3, hopping=HOPPING, V=V, eps=[-V / 2, -V, -V / 2])
biases, found = np.array([0.5, 1.0, 1.5, 2.0, 2.5]), []
for bias in biases * SCALE:
    leads = [
        qif.Lead(qif.Chain(1.0, 1.0), beta=np.inf, mu=mu, flavours=chain.flavours_of(k))
        for k, mu in ((0, bias / 2), (-1, -bias / 2))
    ]
    state = qif.steady_state(chain, leads, tol=1e-2)
    error = state.error * state.settings["gamma"]  # `error` is a share of that size
    found.append(2 * np.pi / SCALE * np.array([state.current(0), error]))
    print(f"V = {bias / SCALE:g} V_c: 2 pi I = ({found[-1][0]:.3f} +- {found[-1][1]:.3f}) V_c")
plt.errorbar(biases, *np.transpose(found), marker="o", label="quimb-if")
plt.plot([0.5, 1, 2], [0.4985, 0.8713, 0.7946], "kx", label="exact")
plt.legend()
plt.gca().set(xlabel="$V / V_c$", ylabel=r"$2 \pi I / V_c$")
plt.savefig("resonant_level.png", dpi=150)
