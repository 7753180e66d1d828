"""Several dots at weak coupling, and stability diagrams. The map takes ten minutes."""

from harness import report, run_parts, seeds, timed  # isort: skip

import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu

import quimb_if as qif
from tests.helpers import gap
from tests.physics import dots
from tests.physics.dots import BLOCKADED, WIDTH, in_series

L = qif.Lorentzian


def _blocked(mu: float, rtol: float = 0.02) -> tuple[float, float]:
    state = qif.steady_state(BLOCKADED, in_series(BLOCKADED, 0.2, 10, (mu, -mu)))
    return state.current(0, rtol=rtol, return_error=True)


def blockade() -> None:
    for mu in (1, -1):
        seconds, (value, error) = timed(partial(_blocked, mu))
        report(f"mu = {mu}: {value:.4e} +- {error:.1e} in {seconds:.1f} s")


def _by_heom(mu: float, terms: int, depth: int) -> float:
    """QuTiP builds the hierarchy, and GMRES solves the part of it that the trace reaches."""
    import qutip
    from qutip.core.environment import LorentzianEnvironment
    from qutip.solver.heom import HEOMSolver

    def ours(operator: Any) -> Any:
        return qutip.Qobj(np.asarray(operator)).to("csr")

    baths = []
    for name in BLOCKADED.flavours:
        own = mu if name[0] == "a" else -mu
        band = LorentzianEnvironment(T=0.1, mu=own, gamma=0.2, W=WIDTH, omega0=0)
        baths.append((band.approx_by_pade(terms, tag=name), ours(BLOCKADED.d(name))))
    solver = HEOMSolver(ours(BLOCKADED.hamiltonian()), baths, depth)
    matrix = solver.rhs(0).to("csr").data_as("csr_matrix")
    labels = connected_components(matrix != 0)[1]
    used = np.flatnonzero(labels == labels[0])
    matrix, trace = matrix[used][:, used], (used < 256) & (used % 17 == 0)
    sweep = splu(sp.csc_matrix(sp.tril(matrix) - 0.3 * sp.eye(len(used))), "NATURAL", 0.0)
    lifted, guess = (
        LinearOperator(matrix.shape, f, dtype=complex)
        for f in (lambda x: matrix @ x - x[trace].sum() * trace / 16, sweep.solve)
    )
    state = np.zeros(len(labels), complex)
    state[used] = gmres(lifted, trace / -16.0, rtol=1e-5, restart=300, M=guess)[0]
    current = 0.0
    for label in solver.ados.filter(level=1):
        (term,) = solver.ados.exps(label)
        if term.tag[0] == "a" and term.type == term.types["+"]:
            rho = state.reshape(-1, 16, 16)[solver.ados.idx(label)].T
            current += 2 * np.trace(np.asarray(BLOCKADED.d(term.tag)) @ rho).imag
    return current


def blockade_by_heom() -> None:
    """The open current. HEOM gets depth 2 and more Pade terms, until it meets our error."""
    truth, (seconds, (value, error)) = _blocked(-1, 2e-3)[0], timed(partial(_blocked, -1), 3)
    report(f"ours: {seconds:.2f} s, off by {abs(value / truth - 1):.2%} from {truth:.4e}")
    for terms in range(2, 12):
        taken, found = timed(partial(_by_heom, -1, terms, 2), 2)
        missed = abs(abs(found / truth) - 1)
        report(f"  {terms} terms: {taken:.1f} s, ratio {taken / seconds:.1f}, off by {missed:.2%}")
        if missed < error / abs(truth):
            return


def _conductances(chain: qif.Impurity, beta: float, mu: float) -> np.ndarray:
    leads = in_series(chain, 0.1, beta, (mu, 0), (chain.flavours[0], chain.flavours[-1]))
    state = qif.steady_state(chain, leads)
    return np.transpose([state.conductance(k, bias=(1, 0), return_error=True) for k in (0, 1)])


def kitaev() -> None:
    """T = Gamma / 25, and Gamma = hopping / 20. All is in units of 1 / pi."""
    for sites, (eps, pairing, mu) in product((2, 3), [(0, 1, 0), (0.1, 0.8, 0.05), (0.3, 1, 0.1)]):
        chain = dots.kitaev_chain(sites, eps, 1, pairing)
        seconds, (values, errors) = timed(partial(_conductances, chain, 500, mu))
        missed = abs(values - dots.kitaev_conductances(sites, eps, 1, pairing, 0.1, 500, mu))
        report(
            f"{sites} sites, eps = {eps}, pairing = {pairing}, mu = {mu}: {np.pi * values} in "
            f"{seconds:.1f} s, off by {np.pi * missed.max():.1e}, ratio {max(missed / errors):.2f}"
        )
    seconds, found = timed(partial(_conductances, dots.kitaev_chain(2, -0.5, 1, 1.5, V=1), 500, 0))
    report(f"V = 1 at the sweet spot: {np.pi * found[:, 0]} in {seconds:.1f} s")


def _of_triple(levels: tuple[float, ...], U: float) -> tuple[float, float]:
    triple = dots.triple_dot(levels, 0.3, U)
    state = qif.steady_state(triple, in_series(triple, 0.1, 10, (1, -1), "ac"))
    return state.current(0, rtol=0.05, return_error=True)


def triple_dot() -> None:
    for levels, U in (((-0.2, 0.1, -3.8), 4), ((-0.2, 0.1, 0.3), 4), ((-0.2, 0.1, 0.3), 0)):
        seconds, (value, error) = timed(partial(_of_triple, levels, U))
        free = (
            "" if U else f"; Landauer {2 * dots.chain_current(levels, 0.3, 0.1, 10, (1, -1)):.4e}"
        )
        report(f"U = {U}, levels {levels}: {value:.4e} +- {error:.1e} in {seconds:.0f} s{free}")


def diamond() -> None:
    """The truth is this package's other direct solver, at a tight tolerance."""
    gates, biases = np.linspace(-6, 2, 100), np.linspace(-6, 6, 100)
    dot, band = (lambda gate: qif.AndersonImpurity(4, eps=gate)), L(0.1, 20)
    leads = [qif.Lead(band, beta=10)] * 2
    seconds, found = timed(lambda: qif.stability_diagram(dot, leads, gates, biases))
    report(f"100 x 100 pixels in {seconds / 60:.1f} min")
    ratios = []
    for pixel in map(tuple, np.random.default_rng(seeds(1)[0]).integers(100, size=(20, 2))):
        biased = [qif.Lead(band, beta=10, mu=x * biases[pixel[1]]) for x in (0.5, -0.5)]
        state = qif.steady_state(dot(gates[pixel[0]]), biased, tol=2e-5)
        truth = state.current(0), state.conductance(tol=2e-4)
        errors = found.current_error[pixel], found.conductance_error[pixel]
        missed = np.subtract([found.current[pixel], found.conductance[pixel]], truth)
        ratios.append(abs(missed) / errors)
    report(f"true error over error, of I and dI/dV: at most {np.max(ratios, axis=0).round(2)}")


def _seeded(seed: int) -> tuple[qif.Impurity, list[qif.Lead]]:
    rng = np.random.default_rng(seed)
    gamma, beta, width, hopping = np.exp(rng.uniform(*np.log([[0.05, 1, 3, 0.1], [1, 40, 20, 1]])))
    U, mu = rng.uniform(1, 5), rng.uniform(0, 1.2)
    eps = rng.uniform(-U, 0.5, 2)
    band = (lambda x: L(x, width)) if seed % 3 else (lambda x: qif.FlatBand(x, width + U))
    dot, bands, served = qif.AndersonImpurity(U, eps=eps[0]), [band(gamma)] * 2, [None] * 2
    if seed % 4 == 1:
        axes = (0, 0, 1), (1, 0, 0.3)
        bands = [qif.Ferromagnet(band(gamma), band(0.4 * gamma), axis=x) for x in axes]
    elif seed % 4 == 2:
        dot = qif.DoubleDot(hopping=hopping, eps_a=eps[0], eps_b=eps[1], U=U, V=U / 3)
        served = [dot.flavours_of(x) for x in "ab"]
    elif seed % 4 == 3:
        bands = [L(gamma, width), qif.Superconductor(L(gamma, width), gap=3 * hopping)]
    sides = zip(bands, (mu, None if seed % 4 == 3 else -mu), served)
    return dot, [qif.Lead(x, beta=beta, mu=own, flavours=names) for x, own, names in sides]


def honest_errors() -> None:
    """One dot, a spin valve, a double dot and an Andreev dot, against a far larger hierarchy."""
    ratios = []
    for seed in seeds(32):
        model = _seeded(seed + 100)
        with warnings.catch_warnings(action="ignore"):  # the cap leaves room for the truth
            seconds, state = timed(partial(qif.steady_state, *model, tol=1e-2, max_bond=128))
        if state.settings["method"] == "direct-joint":
            bond, horizon = 5 * state.settings["max_bond"], 2 * state.settings["horizon"]
            with warnings.catch_warnings(action="ignore"):
                truth = qif.steady_state(*model, max_bond=bond, horizon=horizon)
            ratios.append(gap(state.rho, truth.rho) / state.error)
            report(f"seed {seed}: {seconds:.1f} s, error {state.error:.1e}, ratio {ratios[-1]:.2f}")
    report(f"{len(ratios)} cases: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


if __name__ == "__main__":
    run_parts(blockade, blockade_by_heom, kitaev, triple_dot, honest_errors, diamond)
