"""The paper's builder: its quench, its gates, its error against the fast one. Takes 15 min."""

from harness import ROOT, peak_megabytes, report, run_parts, timed  # isort: skip

import importlib.util
from typing import Any

import numpy as np
import quimb.tensor as qtn
from quimb_if.influence.blocks import Truncation, right_canonicalise

import quimb_if as qif
from quimb_if.influence.fishman_white.apply import apply_gate, run_circuit
from quimb_if.influence.fishman_white.circuit import two_mode_gate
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


def gate() -> None:
    """On two sites from the middle of a real chain, with their real charge sectors."""
    circuit, cut = qif.gaussian_influence(COLD, 0.25, 12).circuit(1e-14), Truncation(256, 1e-13)
    chain, _ = run_circuit(circuit, cut, False)
    right_canonicalise(chain, len(chain) - 1)
    givens = np.array([[0.8, -0.6], [0.6, 0.8]], complex)
    ours, (left, _, _) = timed(lambda: apply_gate(chain[23], chain[24], givens, cut), 10)
    sizes = {q + n: block.shape[2] for (q, n), block in left.items()}
    shapes = [(2, 256), (256, 256, 2), (256, 256, 2), (256, 2)]
    rng, options = (
        np.random.default_rng(0),
        {"max_bond": 256, "cutoff": 1e-13, "cutoff_mode": "rel"},
    )
    arrays = [rng.normal(size=s) + 1j * rng.normal(size=s) for s in shapes]
    dense = qtn.MatrixProductState([arrays[0].T, *arrays[1:]])
    theirs, _ = timed(lambda: dense.gate_split(two_mode_gate(givens), (1, 2), **options), 5)
    report(
        f"bond {sum(sizes.values())}: {1e3 * ours:.1f} ms, "
        f"{ours / theirs:.3f} of the dense gate_split"
    )
    if importlib.util.find_spec("symmray"):
        import symmray as sr

        def site(blocks: Any) -> Any:
            data = {(q, q + n, n): x.transpose(0, 2, 1) for (q, n), x in blocks.items()}
            return sr.U1Array.from_blocks(data, duals=(False, True, False), charge=0)

        pair = qtn.Tensor(site(chain[23]), ["l", "m", "a"]) & qtn.Tensor(
            site(chain[24]), ["m", "r", "b"]
        )
        charges = [[0, 1]] * 4
        block_gate = sr.U1Array.from_dense(
            two_mode_gate(givens), charges, duals=(False, False, True, True)
        )
        seconds, _ = timed(
            lambda: pair.gate_inds(block_gate, ["a", "b"], contract="split", **options), 10
        )
        report(f"quimb on symmray arrays takes {seconds / ours:.1f} times as long")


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
    run_parts(paper_quench, gate, convergence)
