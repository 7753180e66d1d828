"""The paper's quench figure, with both builders. Saves paper_quench.png.

By default it takes under a minute. With --paper it uses the paper's own size, and takes minutes.
"""

import argparse

import matplotlib.pyplot as plt

import quimb_if as qif

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--paper", action="store_true", help="bond 256 and dt = 0.02")
bond, dt = (256, 0.02) if parser.parse_args().paper else (64, 0.1)

lead = qif.Lead(qif.FlatBand(gamma=2.0, half_width=10.0, edge=0.1), beta=50.0)
dot, steps = qif.AndersonImpurity(U=8.0), round(5 / dt)
circuit = qif.influence_functional(
    lead, dt, steps, max_bond=bond, method="fishman-white", epsilon=5e-13, progbar=True
)
paper = qif.evolve(dot, [circuit], initial="up")
fast = qif.evolve(dot, [lead], initial="up", t_max=5.0, dt=dt, max_bond=256)

print(f"Circuit depth {circuit.circuit_depth}, trace drift {paper.trace_drift:.1e}")
print(f"The builders differ by {abs(paper.populations - fast.populations).max():.1e}")
ax = paper.plot()
ax.plot(fast.times[:: steps // 25], fast.populations[:: steps // 25], "k.", ms=4)
ax.set(xlabel=r"$\Gamma t$", title=f"fishman-white at bond {bond} (lines), modes at 256 (dots)")
plt.savefig("paper_quench.png", dpi=150)
