"""The same trials with bosons: a mode in the dot, a Drude bath beside the leads, or both.

The bath's oracle is a hierarchy of equations of motion, with the later Matsubara terms as noise.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import quimb_if as qif
from tests.physics.pairs import cases, trial
from tests.physics.pairs.many_body import ManyBody
from tests.physics.pairs.model import Dot

# A damped mode; a bath on the charge; one on an operator that H does not keep; one on the mode.
KINDS = "mode", "bath on n", "bath", "bath on mode"
REORGANISATION, CUTOFF, BETA, MATSUBARA, DEPTH = 0.08, 1.2, 0.7, 3, 5
OMEGA, DAMPING = 2.0, 1.5


@dataclass
class VibratingDot(Dot):
    """With a mode on `levels` levels, which couples to the charge and assists any hopping."""

    levels_of_mode: int = 1

    @property
    def b(self):
        return np.kron(
            np.diag(np.sqrt(np.arange(1, self.levels_of_mode)), 1), np.eye(2 ** len(self.one))
        )

    def lifted(self, matrix):
        return np.kron(np.eye(self.levels_of_mode), matrix)

    def bilinear(self, matrix):
        return self.lifted(Dot(matrix, 0 * self.U).hamiltonian(0))

    def hamiltonian(self, t):
        force = self.bilinear(
            0.2 * np.eye(len(self.one)) + 0.1 * (self.one * (1 - np.eye(len(self.one))))
        )
        b = self.b
        return self.lifted(super().hamiltonian(t)) + OMEGA * b.T @ b + force @ (b + b.T)

    def jumps(self):
        own = [(np.sqrt(DAMPING) * self.b, False)] * (self.levels_of_mode > 1)
        return [(self.lifted(x), odd) for x, odd in super().jumps()] + own

    def impurity(self):
        bosons = {"b": self.levels_of_mode} if self.levels_of_mode > 1 else None
        given = self.hamiltonian(0) if self.kick is None else lambda m, t: self.hamiltonian(t)
        return qif.Impurity(self.names, given, bosons=bosons).with_jumps(
            [x for x, _ in self.jumps()]
        )


class Hierarchy(ManyBody):
    """A state is the density matrix above its auxiliary ones."""

    def __init__(self, dot, sides, start, operator):
        super().__init__(dot, sides, start)
        rates = np.r_[CUTOFF, 2 * np.pi / BETA * np.arange(1, MATSUBARA + 1)]
        scale = REORGANISATION * CUTOFF
        weights = np.r_[
            scale * (1 / np.tan(BETA * CUTOFF / 2) - 1j),
            4 * scale / BETA * rates[1:] / (rates[1:] ** 2 - CUTOFF**2),
        ]
        self.noise_rate = 2 * REORGANISATION / (BETA * CUTOFF) - (weights.real / rates).sum()
        every = np.ndindex(*[DEPTH + 1] * len(rates))  # a Matsubara term is weak, and counts thrice
        tiers = np.array([n for n in every if 3 * sum(n) - 2 * n[0] <= DEPTH])
        steps = tiers[None] - tiers[:, None]
        is_above = (steps >= 0).all(axis=-1) & (steps.sum(axis=-1) == 1)
        down = (is_above * ((steps * tiers[None]) @ weights)).T
        self.operator, one = sp.csr_array(self.embed(operator)), sp.eye_array(len(self.rho))
        self.from_ket = sp.kron(-1j * (is_above + down), self.operator, "csr")
        self.from_bra = sp.kron(1j * (is_above + down.conj()), one, "csr")
        self.fading, self.is_first, self.weights = tiers @ rates, is_above[0], weights
        self.rho = np.pad(self.rho, ((0, (len(tiers) - 1) * len(self.rho)), (0, 0)))

    def _commutator(self, rho):
        return self.on_ket(self.operator, rho) - rho @ self.operator

    def _slope(self, drift, rho, sign=1):
        found = (
            super()._slope(drift, rho, sign) - np.repeat(self.fading, rho.shape[1])[:, None] * rho
        )
        found += self.from_ket @ rho + self.from_bra @ rho @ self.operator
        return found - self.noise_rate * self._commutator(self._commutator(rho))

    def flow(self, k, t, rho, of="particles"):
        """The bath loses <O dX/dt>, and what its noise adds to the energy of the rest."""
        if k < len(self.sides):
            return super().flow(k, t, rho, of)
        tiers, drift = rho.reshape(-1, rho.shape[1], rho.shape[1]), self._drift(t)
        moved = -np.tensordot(self.fading * self.is_first, tiers, 1)
        moved += 2 * self.weights[0].imag * self.operator @ tiers[0]
        heated = -self.noise_rate * self._commutator(self._commutator(tiers[0]))
        return (
            (self.operator @ moved).trace() + (0.5j * (drift - drift.conj().T) @ heated).trace()
        ).real


class Case(NamedTuple):
    bosons: str
    plain: cases.Case
    of_bath: bool = False  # the heat is the bath's

    @property
    def cost(self):
        return self.plain.cost * (1 + 3 * (self.plain.impurity != "one") * ("mode" in self.bosons))

    @property
    def oracle(self):
        return self.plain.oracle

    @property
    def pairs(self):
        return {(self.bosons, name, x) for name, x in zip(cases.FEATURES, self.plain)}


class Trial(trial.Trial):
    def __init__(self, case):
        super().__init__(case.plain)
        self.kind, self.lead = case.bosons, 2 if case.of_bath else self.lead
        levels = 6 if "mode" in self.kind else 1
        self.dot, self.first_dot = (
            VibratingDot(**vars(x), levels_of_mode=levels) for x in (self.dot, self.first_dot)
        )
        self.rho = np.kron(np.diag(np.eye(levels)[0]), self.rho)
        count = len(self.dot.one)
        self.operator = {
            "mode": None,
            "bath on n": self.dot.bilinear(np.eye(count)),
            "bath": self.dot.bilinear(
                np.diag([0.7, -0.2, 0, 0][:count])
                + 0.4j * (np.eye(count, k=1) - np.eye(count, k=-1))
            ),
            "bath on mode": self.dot.b + self.dot.b.T,
        }[self.kind]
        self.precision = self.precision if self.operator is None else 1e-4
        self.tol = max(self.tol, 3e-3)
        self.own["tol"] = 3 * self.tol

    def model(self, dot, sides):
        impurity, leads = super().model(dot, sides)
        if self.operator is None:
            return impurity, leads
        beta = BETA if self.case.oracle != "relations" else self.sides[0].beta
        density = qif.Drude(REORGANISATION, CUTOFF)
        return impurity, [*leads, qif.BosonBath(density, beta=beta, couples_to=self.operator)]

    def finely(self, sides):
        """A plain run would give the bath that bond too. But `tol` does not cover the heat."""
        state = qif.steady_state(*self.model(self.dot, sides), tol=3e-4)
        numerics = state._numerics.made
        large = replace(numerics, bond=max(512, numerics.bond))
        return state, state._study.solution(large).observed[1]

    def oracle(self, dot, sides):
        if self.operator is None:
            return super().oracle(dot, sides)
        return Hierarchy(dot, sides, self.rho, self.operator)

    @property
    def operators(self):
        return [self.dot.lifted(x) + 0.3 * self.dot.b for x in super().operators]


def _is_possible(kind, case):
    """The oracle must fit in memory, and know the answer."""
    if case.oracle == "free" or not (case.can_be_asked and (case.is_solvable or case.refusal)):
        return False
    if (
        case.oracle == "levels"
        and case.is_steady
        or case.lead == "two-time"
        and case.oracle != "levels"
    ):
        return False
    if case.oracle == "relations" and case.output == "lesser" and "mode" in kind:
        return False  # its damping is a bath at zero temperature
    sizes = ["one", *["two", "driven", "paired"] * (kind != "bath on mode" or not case.is_steady)]
    return case.impurity in sizes + ["three"] * ("mode" not in kind and not case.is_steady)


def seeded(seed=0):
    """Each kind of bosons meets each value of each feature that an oracle can follow."""
    rng, chosen = np.random.default_rng(seed), []
    plain = [cases.Case(*x) for x in product(*cases.FEATURES.values(), cases.ORACLES)]
    for kind in KINDS:
        possible = [Case(kind, plain[k]) for k in rng.permutation(len(plain))]
        possible = [x for x in possible if _is_possible(*x[:2]) and not x.plain.refusal]
        missing = set().union(*(x.pairs for x in possible))
        while missing:
            chosen.append(max(possible, key=lambda x: len(x.pairs & missing) / x.cost**0.5))
            missing -= chosen[-1].pairs
    heats = (x for x in chosen if x.plain.output in ("heat", "energy") and x.bosons != "mode")
    chosen += [x._replace(of_bath=True) for x in heats]
    return [x._replace(plain=x.plain._replace(seed=1000 * seed + k)) for k, x in enumerate(chosen)]
