"""The paper's builder: its quench, and its error against the fast one. Takes 15 min."""

from harness import ROOT, peak_megabytes, report, run_parts, timed  # isort: skip

from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import COLD, gap, reference

DOT, FW = qif.AndersonImpurity(U=8), "fishman-white"
EXPECTED = reference("cold_quench")


def populations(mps: Any) -> np.ndarray:
    return qif.evolve(DOT, [mps], initial="up", times=EXPECTED[:, 0]).populations


def paper_quench() -> None:
    options = {"method": FW, "max_bond": 256, "epsilon": 5e-13}
    building, mps = timed(lambda: qif.influence_functional(COLD, 0.02, 250, **options))
    evolving, result = timed(lambda: qif.evolve(DOT, [mps], initial="up"))
    error = gap(result.populations[::5], EXPECTED[:, 1:])
    report(f"depth {mps.circuit_depth}, built in {building:.0f} s, evolved in {evolving:.0f} s")
    report(
        f"off by {error:.1e}, trace drift {result.trace_drift:.1e}, peak {peak_megabytes():.0f} MB"
    )
    ax = result.plot()
    ax.plot(EXPECTED[::2, 0], EXPECTED[::2, 1:], "k.", ms=3)
    ax.set_title("Fishman-White at bond 256 (lines), reference (dots)")
    ax.figure.set_size_inches(6, 3.6)
    ax.figure.savefig(ROOT / "docs" / "images" / "paper_quench.png", dpi=110)


def convergence() -> None:
    depths = [
        qif.gaussian_influence(COLD, 0.05, steps).circuit(5e-13).depth
        for steps in (25, 50, 100, 200)
    ]
    report(f"depth at t = 1.25, 2.5, 5, 10: {depths}")
    best = populations(qif.influence_functional(COLD, 0.05, 100, max_bond=1024))  # no step error
    for bond in (32, 64, 128, 256):
        (fast, ours), (slow, theirs) = (
            timed(
                lambda m=m, b=bond: populations(
                    qif.influence_functional(COLD, 0.05, 100, max_bond=b, method=m)
                )
            )
            for m in ("modes", FW)
        )
        report(
            f"bond {bond}: modes {gap(ours, best):.1e} in {fast:.2f} s, fishman-white "
            f"{gap(theirs, best):.1e} in {slow:.0f} s, apart by {gap(ours, theirs):.1e}"
        )


if __name__ == "__main__":
    run_parts(paper_quench, convergence)
