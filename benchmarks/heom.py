"""Time to a given error, against QuTiP's HEOM. Takes five minutes."""

from harness import report, run_parts, timed  # isort: skip

from functools import cache, partial
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.environment import ExponentialFermionicEnvironment, LorentzianEnvironment
from qutip.solver.heom import HEOMSolver
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator, gmres, splu

import quimb_if as qif
from tests.helpers import WARM, gap, reference

UP, DOWN = (qutip.fdestroy(2, k).to("csr") for k in (0, 1))
ORDER = [0, 2, 1, 3]  # QuTiP's first mode is the slowest bit


def solver(U: float, eps: float, environment: Any, depth: int, **options: Any) -> HEOMSolver:
    n_up, n_down = UP.dag() * UP, DOWN.dag() * DOWN
    hamiltonian = eps * (n_up + n_down) + U * n_up * n_down
    return HEOMSolver(hamiltonian, [(environment, UP), (environment, DOWN)], depth, **options)


@cache
def fitted_band(
    count: int = 5, beta: float = 50, gamma: float = 2, width: float = 10, mu: float = 0
) -> Any:
    """A least-squares fit of C(t) of a band around `mu`, the same for particles and holes."""
    times = np.geomspace(1e-3, 5, 400)
    series = LorentzianEnvironment(T=1 / beta, mu=0, gamma=gamma, W=width).approx_by_pade(Nk=120)
    target, weights = series.correlation_function_plus(times), np.sqrt(np.gradient(times) * times)

    def fit(log_rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = np.exp(-np.outer(times, np.exp(log_rates))) * weights[:, None]
        amplitudes = np.linalg.lstsq(basis + 0j, target * weights)[0]
        return amplitudes, (basis @ amplitudes - target * weights).view(float)

    guess = np.geomspace(np.pi / beta, 2 * width, count)
    log_rates = least_squares(lambda x: fit(x)[1], np.log(guess)).x
    amplitudes, rates = list(fit(log_rates)[0]), np.exp(log_rates)
    plus, minus = list(rates - 1j * mu), list(rates + 1j * mu)
    return ExponentialFermionicEnvironment(amplitudes, plus, amplitudes, minus)


def cold_heom(times: np.ndarray, depth: int) -> np.ndarray:
    options = {"rtol": 1e-4, "atol": 1e-7, "nsteps": 10**6, "progress_bar": False}
    start = qutip.basis([2, 2], [1, 0]).proj()
    run = solver(8, -4, fitted_band(), depth, options=options).run(start, times)
    return np.array([state.diag()[ORDER].real for state in run.states])


def cold_quench() -> None:
    times, dot = np.linspace(0, 5, 51), qif.AndersonImpurity(U=8)
    lead = qif.Lead(qif.Lorentzian(2, 10), beta=50)
    best = qif.evolve(dot, [lead], initial="up", times=times, tol=5e-5)
    report(f"reference: {best}")
    ours, result = timed(lambda: qif.evolve(dot, [lead], initial="up", times=times), 5)
    report(f"default call: {ours:.2f} s, error {gap(result.rho, best.rho):.1e}; {result}")
    fitted_band()  # the fit is not timed
    for depth in (3, 4, 5):
        theirs, populations = timed(partial(cold_heom, times, depth), 5 if depth < 5 else 1)
        error = gap(populations, best.populations)
        report(f"HEOM, depth {depth}: {theirs:.1f} s, error {error:.1e}, ratio {theirs / ours:.1f}")


def heom_spectrum(omega: np.ndarray, terms: int, depth: int) -> np.ndarray:
    """QuTiP's steady state, then one GMRES solve per frequency on its odd hierarchy."""
    environment = LorentzianEnvironment(T=0.5, mu=0, gamma=1, W=5).approx_by_pade(Nk=terms)
    ados = solver(4, -1.5, environment, depth).steady_state()[1]
    odd = solver(4, -1.5, environment, depth, odd_parity=True)
    generator, creator = odd.rhs(0).to("csr").data_as("csr_matrix"), UP.dag().full()
    signs = np.array([(-1) ** sum(label) for label in ados.labels])[:, None, None]
    states = np.array([ados.extract(k).full() for k in range(len(ados.labels))])
    kicked = (creator @ states + signs * (states @ creator)).transpose(0, 2, 1).ravel()
    spectrum, x = [], None
    for w in omega:
        matrix = generator + 1j * w * sp.eye(len(kicked))
        diagonal = splu(sp.csc_matrix(sp.tril(matrix) - 0.3 * sp.eye(len(kicked))), "NATURAL")
        preconditioner = LinearOperator(matrix.shape, diagonal.solve, dtype=complex)
        x = gmres(matrix, -kicked, x, rtol=1e-5, restart=100, M=preconditioner)[0]
        spectrum.append(np.trace(UP.full() @ x[:16].reshape(4, 4).T).real / np.pi)
    return np.array(spectrum)


def warm_spectrum() -> None:
    (omega, expected), dot = reference("warm_spectrum").T, qif.AndersonImpurity(U=4, eps=-1.5)
    ours, found = timed(lambda: qif.steady_state(dot, [WARM]).spectral_function(omega), 3)
    report(f"default call: {ours:.2f} s, error {(reached := gap(found, expected)):.1e}")
    for terms, depth in ((2, 3), (3, 3), (2, 4), (3, 4), (4, 4)):
        theirs, found = timed(lambda n=terms, d=depth: heom_spectrum(omega, n, d))
        error = gap(found, expected)
        report(
            f"HEOM, {terms} Pade terms, depth {depth}: {theirs:.1f} s, error {error:.1e}, "
            f"ratio {theirs / ours:.0f}"
        )
        if error < max(reached, 1e-4):
            break


if __name__ == "__main__":
    run_parts(cold_quench, warm_spectrum)
