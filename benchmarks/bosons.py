"""Modes and baths of bosons: against closed forms, QuTiP's HEOM and published figures.

Takes about half an hour.
"""

from harness import peak_megabytes, report, run_parts, seeds, timed  # isort: skip

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp
from heom import ORDER, fitted_band
from qutip.core.environment import DrudeLorentzEnvironment
from qutip.solver.heom import HEOMSolver
from scipy.sparse.linalg import LinearOperator, gmres, splu

import quimb_if as qif
from tests.helpers import gap
from tests.physics.test_bosons import dephased

BIAS, WIDTH, REORGANISATION, CUTOFF = 2.0, 5.0, 0.2, 2.0
TIMES = np.linspace(0, 5, 11)
MOST_OPERATORS = 3e5  # in a hierarchy that is tried


def vibrating_level() -> None:
    """Schinabeck, Erpenbeck, Haertle and Thoss, Phys. Rev. B 94, 201407 (2016)."""
    molecule = qif.AndersonHolstein(0, 0.2, 0.12, eps=0.3, spin=False)
    band = qif.Lorentzian(0.01, 10)
    leads = [qif.Lead(band, beta=1 / 0.025852, mu=mu) for mu in (10 / 29, -10 / 29)]
    seconds, state = timed(lambda: qif.steady_state(molecule, leads), 3)
    report(
        f"{state.current(0):.4e} for 3.543e-3, {seconds:.2f} s, {peak_megabytes():.0f} MB; {state}"
    )


def ohmic_level() -> None:
    """CT-QMC from arXiv:2507.05580."""
    level = qif.ResonantLevel(0.0)
    bath = qif.BosonBath(qif.Ohmic(0.1, 5), beta=10, couples_to=level.n())

    def solved() -> tuple[float, float]:
        state = qif.equilibrium(level, [qif.Lead(qif.Semicircle(4, 1), beta=10), bath])
        return state.expect(level.n()), state.green_tau(5.0)

    seconds, (n, green) = timed(solved, 3)
    report(f"n = {n:.4f} for 0.580, G(beta/2) = {green:.5f} for -0.0516, {seconds:.2f} s")


def pure_dephasing() -> None:
    qubit, start = qif.Impurity(["a", "b"], 0), np.array([0, 1, 1, 0]) / 2**0.5
    for s in (0.5, 1, 3):
        for beta in (2.0, np.inf):
            J = qif.Ohmic(0.1, 5, s=s)
            leads = [qif.BosonBath(J, beta=beta, couples_to=qubit.n("a"))]
            seconds, run = timed(partial(qif.evolve, qubit, leads, initial=start, times=TIMES))
            true = gap(run.rho[:, 1, 2], dephased(J, beta, TIMES) / 2)
            report(f"s={s}, beta={beta}: {seconds:.2f} s, error {run.error:.1e}, true {true:.1e}")


class Model(NamedTuple):
    """Two flavours. `served` lists those of the left lead and those of the right."""

    impurity: qif.Impurity
    operator: Any
    served: tuple[tuple[int, ...], ...]
    beta: float
    gamma: float

    @property
    def leads(self) -> list[Any]:
        found, names = [], np.array(self.impurity.flavours)
        for mu, own in zip((BIAS / 2, -BIAS / 2), self.served):
            band, flavours = qif.Lorentzian(self.gamma, WIDTH, mu), names[list(own)].tolist()
            found.append(qif.Lead(band, beta=self.beta, mu=mu, flavours=flavours))
        density = qif.Drude(REORGANISATION, CUTOFF)
        return [*found, qif.BosonBath(density, beta=self.beta, couples_to=self.operator)]

    def bands(self, terms: int) -> list[Any]:
        """Fitted, which takes fewer terms than Pade's series. The fit is not timed."""
        return [fitted_band(terms, self.beta, self.gamma, WIDTH, x) for x in (BIAS / 2, -BIAS / 2)]

    def solver(self, terms: int, depth: int) -> HEOMSolver:
        def ours(operator: Any) -> qutip.Qobj:
            matrix = np.asarray(operator)[np.ix_(ORDER, ORDER)]
            return qutip.Qobj(matrix, dims=[[2, 2], [2, 2]]).to("csr")

        d = [ours(self.impurity.d(name)) for name in self.impurity.flavours]
        baths = [(band, d[f]) for band, own in zip(self.bands(terms), self.served) for f in own]
        drude = DrudeLorentzEnvironment(1 / self.beta, REORGANISATION, CUTOFF)
        bosons, rest = drude.approximate("pade", terms - 1, compute_delta=True)
        generator = qutip.liouvillian(ours(self.impurity.hamiltonian()))
        generator += qutip.system_terminator(ours(self.operator), rest)
        options = {"rtol": 1e-5, "atol": 1e-7, "nsteps": 10**6, "progress_bar": False}
        return HEOMSolver(
            generator, [*baths, (bosons, ours(self.operator))], depth, options=options
        )

    def quench(self, *setting: int) -> np.ndarray:
        run = self.solver(*setting).run(qutip.basis([2, 2], [1, 0]).proj(), TIMES)
        return np.array([x.full()[np.ix_(ORDER, ORDER)] for x in run.states])

    def steady(self, *setting: int) -> np.ndarray:
        """By GMRES, which is far sooner than QuTiP's own sparse LU."""
        matrix = self.solver(*setting).rhs(0).to("csr").data_as("csr_matrix")
        trace = np.pad(np.eye(4).ravel(), (0, matrix.shape[0] - 16))
        sweep = splu(sp.csc_matrix(sp.tril(matrix) - 0.3 * sp.eye(len(trace))), "NATURAL")
        lifted, guess = (
            LinearOperator(matrix.shape, f, dtype=complex)
            for f in (lambda x: matrix @ x - x[:16:5].sum() * trace / 4, sweep.solve)
        )
        x = gmres(lifted, -trace / 4, rtol=1e-6, restart=100, M=guess)[0]
        return x[:16].reshape(4, 4).T[np.ix_(ORDER, ORDER)]

    def settled(self, *setting: int) -> np.ndarray:
        """By QuTiP's own means: a run that is just long enough, since its sparse LU is slower."""
        start = qutip.qeye([2, 2]) / 4
        solver = self.solver(*setting)
        solver.start(start, 0.0)
        t, rho, later = 0.0, np.inf, start.full()
        while gap(rho, later) >= 1e-4:
            t += 1
            rho, later = later, solver.step(t).rho.full()
        return later[np.ix_(ORDER, ORDER)]


def against_heom(model: Model, ours: Any, theirs: Any, goal: float | None) -> None:
    """HEOM's settings by rising size, until one meets `goal`, or else the default call's error."""
    best = ours(model.impurity, model.leads, tol=5e-5)
    seconds, found = timed(partial(ours, model.impurity, model.leads), 3)
    true = gap(found.rho, best.rho)
    report(f"default call: {seconds:.2f} s, error {found.error:.1e}, true {true:.1e}")
    baths = 2 * sum(map(len, model.served)) + 1
    sizes = {(n, d): math.comb(baths * n + d, d) for n in range(2, 7) for d in range(2, 7)}
    for terms, depth in sorted((x for x in sizes if sizes[x] < MOST_OPERATORS), key=sizes.get):
        model.bands(terms)
        taken, rho = timed(partial(theirs, terms, depth))
        report(
            f"  HEOM, {terms} terms, depth {depth}: {taken:.2f} s, ratio {taken / seconds:.1f}, "
            f"error {gap(rho, best.rho):.1e}, from the default call {gap(rho, found.rho):.1e}"
        )
        if gap(rho, best.rho) <= (goal or found.error):
            return


def _both(model: Model, goal: float | None = None) -> None:
    quench = partial(qif.evolve, initial=model.impurity.flavours[0], times=TIMES)
    report("quench")
    against_heom(model, quench, model.quench, goal)
    report("steady state")
    against_heom(model, qif.steady_state, model.settled, goal)
    report("steady state, with a better solver for the hierarchy")
    against_heom(model, qif.steady_state, model.steady, goal)


def anderson_dot() -> None:
    dot = qif.AndersonImpurity(4, eps=-1.5, field=1)
    _both(Model(dot, dot.sx(), ((0, 1), (0, 1)), 5.0, 1.0))


def double_dot() -> None:
    """Warm, weakly coupled and spinless: the case that suits HEOM best. It need only meet `tol`."""
    dots = qif.DoubleDot(hopping=0.5, eps_a=0.5, eps_b=-0.5, V=2, spin=False)
    _both(Model(dots, (dots.n("a") - dots.n("b")) / 2, ((0,), (1,)), 2.0, 0.5), 1e-3)


def _seeded(rng: np.random.Generator) -> tuple[qif.Impurity, list[Any]]:
    beta, eps, spin = rng.choice([1.0, 4.0, 10.0]), rng.uniform(-1.5, 0.5), rng.random() < 0.3
    leads: list[Any] = [qif.Lead(qif.Lorentzian(rng.uniform(0.3, 1), 5), beta=beta)]
    if rng.random() < 0.25:
        omega = rng.uniform(0.7, 2)
        return qif.AndersonHolstein(
            0, omega, rng.uniform(0.2, 1) * omega, eps=eps, spin=False
        ), leads
    dot = qif.AndersonImpurity(rng.uniform(1, 4), eps=eps) if spin else qif.ResonantLevel(eps)
    operator = 2 * dot.sx() if spin else dot.n()
    s, strength = rng.choice([0, 0.5, 1, 3]), rng.uniform(0.02, 0.3) / (1 + 3 * spin)
    J = qif.Ohmic(strength, 3, s=s) if s else qif.Drude(strength, 2)
    return dot, [*leads, qif.BosonBath(J, beta=beta, couples_to=operator)]


def honest_errors() -> None:
    """Calls at tol=3e-3, against this package's own at a tenth of that."""
    quench = partial(qif.evolve, initial="empty", times=TIMES)
    ratios: dict[str, list[float]] = {}
    for seed in seeds(24):
        dot, leads = _seeded(np.random.default_rng(seed))
        name, solve = [
            ("quench", quench),
            ("steady state", qif.steady_state),
            ("equilibrium", qif.equilibrium),
        ][seed % 3]
        seconds, found = timed(partial(solve, dot, leads, tol=3e-3))
        with warnings.catch_warnings(action="ignore"):
            best = solve(dot, leads, tol=3e-4)
            outcomes = {name: gap(found.rho, best.rho) / found.error}
            if len(leads) > 1 and name != "steady state":  # in which no heat flows
                output, *lead = ("heat_current", 1) if name == "quench" else ("entropy",)
                value, error = getattr(found, output)(*lead, return_error=True)
                outcomes[output] = np.max(abs(value - getattr(best, output)(*lead)) / error)
        report(f"{seed} {leads[1:] or dot}: {seconds:.1f} s, true / error {outcomes}")
        for key, ratio in outcomes.items():
            ratios.setdefault(key, []).append(ratio)
    for key, each in ratios.items():
        report(f"{key}, {len(each)}: median {np.median(each):.2f}, largest {max(each):.2f}")


if __name__ == "__main__":
    run_parts(vibrating_level, ohmic_level, pure_dephasing, anderson_dot, double_dot, honest_errors)
