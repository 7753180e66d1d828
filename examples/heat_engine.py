"""A dot between a hot and a cold lead drives a current against a bias. Saves heat_engine.png."""

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

HOT, COLD = 2.0, 1.0
dot, band = qif.AndersonImpurity(U=10.0, eps=4.0), qif.Lorentzian(gamma=0.1, width=10.0)
biases, rows = np.linspace(0.0, 1.8, 10), []
print("bias    power  efficiency / Carnot")
for bias in biases:
    leads = [qif.Lead(band, beta=1 / HOT), qif.Lead(band, beta=1 / COLD, mu=bias)]
    state = qif.steady_state(dot, leads, max_bond=128)
    power = bias * state.current(0)
    rows.append((power, power / state.heat_current(0) / (1 - COLD / HOT)))
    print(f"{bias:4.1f} {power:8.5f}  {rows[-1][1]:.3f}")

plt.plot(*np.transpose(rows)[::-1], "o-")
plt.gca().set(xlabel="efficiency / Carnot", ylabel="power")
plt.savefig("heat_engine.png", dpi=150, bbox_inches="tight")
