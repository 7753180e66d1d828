"""A Kondo-regime dot, coupled at t = 0 to a cold lead: prints a table and saves quench.png."""

import quimb_if as qif

# gamma is -2 Im Delta, so gamma=2 sets Gamma = 1.
lead = qif.Lead(qif.FlatBand(gamma=2.0, half_width=10.0, edge=0.1), beta=50.0)
dot = qif.AndersonImpurity(U=8.0)
result = qif.evolve(dot, [lead], initial="up", t_max=5.0, dt=0.05, max_bond=256, progbar=True)

print(f"{'t':>4} {'empty':>8} {'up':>8} {'down':>8} {'double':>8}")
for time, populations in zip(result.times[::10], result.populations[::10]):
    print(f"{time:4.1f}", *(f"{value:8.4f}" for value in populations))

result.plot().figure.savefig("quench.png", dpi=150)
print("Saved quench.png")
