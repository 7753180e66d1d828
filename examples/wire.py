"""Charge flows into an empty wire, with and without repulsion. Saves wire.png; takes a minute.

The front moves at twice the hopping in both, since it is dilute. The repulsion lowers the filling
behind it.
"""

import matplotlib.pyplot as plt

import quimb_if as qif

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for V, ax in zip((0.0, 2.0), axes):
    wire = qif.DotChain(14, V=V)
    lead = qif.Lead(qif.Chain(1.0, 1.0), beta=2.0, mu=1.5, flavours=wire.flavours_of(0))
    result = qif.evolve(wire, [lead], initial="empty", t_max=7.0, tol=3e-2)
    print(
        f"V = {V:g}: {result.expect(wire.n())[-1]:.2f} particles, error {result.error:.3f} a site"
    )
    result.plot(ax=ax).set(title=f"V = {V:g}")
    ax.collections[0].set_clim(0, 0.45)
plt.savefig("wire.png", dpi=110)
