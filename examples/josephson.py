"""A dot between superconductors: Andreev oscillations and the AC current. Saves josephson.png."""

import warnings

import matplotlib.pyplot as plt

import quimb_if as qif

# A gap converges slowly with the bond, so these curves are good to some percent.
warnings.filterwarnings("ignore", ".*band has a gap")

dot, band = qif.AndersonImpurity(U=1.0), qif.Lorentzian(gamma=0.5, width=10.0)
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, phase, bias in zip(axes, (1.5, 0.0), (0.0, 0.8)):
    leads = [
        qif.Lead(
            qif.Superconductor(band, gap=1.0, phase=side * phase / 2),
            beta=20.0,
            shift=side * bias / 2,
        )
        for side in (1, -1)
    ]
    options = {"t_max": 10.0, "dt": 0.125, "max_bond": 128, "state_cutoff": 1e-3}
    result = qif.evolve(dot, leads, initial="empty", **options)
    through = (result.current(0) - result.current(1)) / 2
    print(f"phase {phase:g}, bias {bias:g}:", through[::10].round(3))
    ax.plot(result.times, through, label="current through the dot")
    ax.plot(result.times, result.expect(dot.n()) / 2, label="filling")
    ax.set(xlabel=r"$\Delta t$", title=f"phase {phase:g}, bias {bias:g}")
axes[0].legend(frameon=False)
plt.savefig("josephson.png", dpi=150)
