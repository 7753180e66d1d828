"""A field is switched on in the Kondo state. Saves kondo_quench.png.

The screening cloud matters: the same density matrix without it responds differently.
"""

import matplotlib.pyplot as plt

import quimb_if as qif

lead = qif.Lead(qif.FlatBand(gamma=2.0, half_width=10.0, edge=0.1), beta=50.0)
kondo = qif.steady_state(qif.AndersonImpurity(U=6.0), [lead], max_bond=256)
dot = qif.AndersonImpurity(U=6.0, field=1.0)

for label, initial in (("from the Kondo state", kondo), ("from its rho alone", kondo.rho)):
    result = qif.evolve(dot, [lead], initial=initial, t_max=6.0, dt=0.05, max_bond=256)
    spin = result.expect(dot.sz())
    plt.plot(result.times, spin, label=label)
    print(f"{label}: <sz> = {spin[20]:.3f} at t = 1, {spin[-1]:.3f} at t = 6")
plt.gca().set(xlabel=r"$\Gamma t$", ylabel=r"$\langle s_z \rangle$")
plt.legend(frameon=False)
plt.savefig("kondo_quench.png", dpi=150)
