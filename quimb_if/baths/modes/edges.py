"""Eigenmodes for the Fermi edges of flat, endless bands: about one for each factor 3 in rate.

An edge is 1/2 - f(omega) = sum_k a_k omega / (omega^2 + r_k^2), which gives a lead the memory
C^>(t) = -C^<(t) = -i gamma / 2 sum_k a_k exp(-(r_k + i mu) t). The modes of `fit_modes` do not
serve here: their eigenmodes have large amplitudes that cancel, which makes truncation erratic.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import psi

from ...common import Array, tuned
from ...leads.fillings import Fermi, thermal
from ...leads.lead import Reservoir
from ...leads.poles import matsubara_sum, tikhonov
from .generator import BY_COUNTING, WIRE_OPERATORS, coefficients, white_terms

PLAIN, SLOPES, COUNTED = "currents", "their slopes by mu", "their noise"  # what modes can tell


class Resolution(NamedTuple):
    """The scales of an impurity, and the relative `error` that the modes may cause."""

    slowest: float  # such as T_K
    energy: float  # its largest, from `centre`
    centre: float
    error: float

    def misfit(self, omega: Array) -> Array:
        """By how much the filling may be off at these distances from the edge.

        A misfit acts as a temperature, which must stay far below the slowest scale.
        """
        share = np.clip(self.slowest / self.energy / tuned.NEGLIGIBLE, 1e-4, 1.0)
        above, below = np.maximum(omega / self.energy, 1), np.maximum(self.energy / omega, 1)
        screened = tuned.NEGLIGIBLE * (self.slowest / omega) ** 2  # a Fermi liquid feels little
        found = self.error * np.maximum(share * above**2 * below**0.3, screened)
        return np.minimum(found, tuned.NEGLIGIBLE)


class Terms(NamedTuple):
    """What the leads of a flavour add to L, or to a derivative of L."""

    rates: Array  # of each mode's own motion
    coefficients: Array  # as (term, mode); see `generator.coefficients`
    white: Array  # a matrix on the wire alone


def fermi_edge(beta: float, width: float, resolution: Resolution) -> tuple[Array, Array]:
    """The rates r_k and the weights a_k of an edge, for an impurity of the Gamma `width`.

    The rates are Gauss's nodes for the Matsubara frequencies, with a rule that is exact at a ladder
    of energies. Least squares then let the misfit change its sign, so that it heats less.
    """
    lowest = max(2 * np.sqrt(resolution.error) * resolution.slowest, 2 / beta)
    # Beyond the fastest mode the filling is even, which changes results by about Gamma over that.
    points = [max(resolution.energy, tuned.INNER * width / resolution.error, 3 * lowest)]
    while points[0] > lowest:
        spacing = np.pi**2 / np.log(4 / resolution.misfit(points[0] / 3))
        points.insert(0, points[0] * np.exp(-spacing))
    matsubara, weights = matsubara_sum(min(beta, 1e3 / points[0]), points[-1])
    middle = points[0] * points[-1]
    inverses = 1 / (matsubara**2 + middle)  # in which the fastest rates and the slowest stay apart
    columns = np.sqrt(weights / inverses)[:, None] / np.add.outer(matsubara**2, np.square(points))
    basis = np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]
    rates = np.sqrt(1 / np.linalg.eigvalsh(basis.T @ (inverses[:, None] * basis)) - middle)
    omega = np.geomspace(points[0] / 2, points[-1], 8 * len(points))[:, None]
    design, edge = omega * rates / (omega**2 + rates**2), np.tanh(beta * omega / 2) / 2
    allowed = resolution.misfit(omega)
    return rates, np.linalg.lstsq(design / allowed, edge / allowed)[0][:, 0] * rates


def _merged(rates: Array, amounts: Array, tolerance: float) -> tuple[Array, Array]:
    """Fewer terms for sum_k amounts exp(-rates t), by balanced truncation."""
    roots = np.sqrt(amounts + 0j)
    values, vectors = np.linalg.eigh(
        np.outer(roots, roots.conj()) / np.add.outer(rates, rates.conj())
    )
    past = vectors * np.sqrt(np.maximum(values, 0))
    u, hankel, vh = np.linalg.svd(past.T @ past)
    scales = hankel[kept := hankel > tolerance * hankel[0]] ** -0.5
    into, back = (past @ u[:, kept].conj() * scales).T, past @ vh[kept].conj().T * scales
    found, vectors = np.linalg.eig(into @ (rates[:, None] * back))
    return found, np.linalg.solve(vectors, into @ roots) * (roots @ back @ vectors)


def _digamma(z: Array, beta: float) -> tuple[Array, Array]:
    """-pi times the Laplace transform of an exact edge, up to a constant, and its slope by z."""
    if beta == np.inf:
        return np.log(z), 1 / z
    unit, step = 2 * np.pi / beta, 1e-4 * (abs(z) + 1 / beta)
    below, at, above = (psi(0.5 + (z + x * step) / unit) for x in (-1, 0, 1))
    return at + np.log(unit), (above - below) / (2 * step)


def _poles(rates: Array, resolution: Resolution) -> Array:
    """The poles, as rates, that G may have: narrow ones near an edge, and wide ones anywhere."""
    widths = resolution.slowest / 2 * 1.5 ** np.arange(60)
    widths = widths[widths < 10 * resolution.energy]
    edges = np.unique(rates.imag)
    return np.add.outer(np.outer(widths, 1 + 1j * np.array([-2, -1, 0, 1, 2])), -1j * edges).ravel()


class Edges:
    """The modes of the flat leads of one flavour, from the fastest to the slowest.

    The leads share their modes, unless the `purpose` is `COUNTED`. Energies are from the centre.
    """

    missed = 0.0  # the share by which reading a current from the modes may be off

    def __init__(
        self, leads: Sequence[tuple[int, Reservoir]], resolution: Resolution, purpose: str
    ) -> None:
        self.gammas = {k: r.plateau for k, r in leads}
        self.gamma, edges = sum(self.gammas.values()), []
        self._fillings = {
            k: Fermi(thermal(r.filling).beta, r.mu - resolution.centre) for k, r in leads
        }
        for k, filling in self._fillings.items():
            rates, weights = fermi_edge(filling.beta, self.gamma / 2, resolution)
            edges.append((rates + 1j * filling.mu, self.gammas[k] / 2 * weights))
        rates, amounts = map(np.concatenate, zip(*edges))
        owners = np.repeat(list(self.gammas), [len(x) for x, _ in edges])
        self._noise, self._poles = tuned.INNER * resolution.error, _poles(rates, resolution)
        weights = abs(amounts)
        if purpose != COUNTED:
            candidates = rates
            rates, amounts = _merged(rates, amounts, resolution.misfit(resolution.energy) / 3)
            wanted = [self._memory(self._shares(k)) for k in self.gammas]
            wanted += [self._memory({k: 1.0}, {k: 1.0}) for k in self.gammas if purpose == SLOPES]
            more = self._listeners(rates, candidates, wanted)
            nearest = abs(more[:, None] - rates).argmin(axis=1)
            weights = np.r_[abs(amounts), abs(amounts[nearest]) / 2]
            rates, amounts = np.r_[rates, more], np.r_[amounts, 0 * more]
        order = np.argsort(-abs(rates), kind="stable")
        self.rates, self._owners = rates[order], owners[order] if purpose == COUNTED else None
        # The scale of a mode decides how much its quanta weigh when the state is truncated.
        self.inputs = tuned.EDGE_GAUGE * np.sqrt(weights[order])
        self.outputs = -1j * amounts[order] / self.inputs

    def _shares(self, lead: int) -> dict[int, float]:
        """The factor of each lead in one's current, less that one's share of the sum of all."""
        return {k: (k == lead) - self.gammas.get(lead, 0.0) / self.gamma for k in self.gammas}

    def _memory(
        self, shares: Mapping[int, float], by_mu: Mapping[int, float] | None = None
    ) -> Array:
        """A sum of the leads' memories, or its derivative, against each of the trial poles."""
        terms = []
        for k, share in shares.items():
            filling = self._fillings[k]
            logarithm, slope = _digamma(self._poles + 1j * filling.mu, filling.beta)
            own = 1j * logarithm if by_mu is None else -by_mu[k] * slope
            terms.append(share * self.gammas[k] / (2 * np.pi) * own)
        found = sum(terms)
        return found * (abs(found) > 1e-12 * sum(map(abs, terms)))  # zero needs no solve

    def _rule(self, rates: Array, memory: Array) -> tuple[Array, float]:
        """Weights that give a `memory` from G at these `rates`, and their mean relative error.

        The amplitude of a mode's single quantum is G at its rate. The errors of those count too.
        """
        if not memory.any():
            return 0j * rates, 0.0
        sizes = np.maximum(abs(memory), tuned.FINE * np.median(abs(memory)))
        design = 1 / np.add.outer(self._poles, rates) / sizes[:, None]
        units = np.linalg.norm(design, axis=0)
        weights = tikhonov(design / units, tuned.FINE * self._noise) @ (memory / sizes) / units
        return weights, float(np.sqrt(np.mean(abs(design @ weights - memory / sizes) ** 2)))

    def _listeners(self, rates: Array, own: Array, wanted: list[Array]) -> Array:
        """The rates of further modes, which only read G, until each `wanted` memory has a rule."""
        candidates = np.unique(np.outer(own.real, [0.6, 1.0, 1.6]) + 1j * own.imag[:, None])
        found, wanted = np.zeros(0, complex), [x for x in wanted if x.any()]

        def worst(more: Array) -> float:
            return float(np.linalg.norm([self._rule(np.r_[rates, more], x)[1] for x in wanted]))

        while worst(found) > self._noise and len(found) < len(rates):
            more = min((np.r_[found, x] for x in candidates), key=worst)
            if worst(more) > tuned.SLOWEST_FALL * worst(found) and worst(found) < 3 * self._noise:
                break
            found = more
        self.missed = worst(found)
        return found

    def terms(self, outputs: Array = 0.0, inputs: Array = 0.0) -> Terms:
        """Terms that only absorb quanta and emit them, with these amplitudes."""
        outputs, inputs = (x + 0j * self.rates for x in (outputs, inputs))
        return Terms(0 * self.rates, coefficients(outputs, inputs, -inputs), np.zeros((4, 4)))

    @property
    def generator(self) -> Terms:
        """All that these leads add to L."""
        white = white_terms(np.full((1, 2), self.gamma / 2), np.ones((1, 4)))
        return self.terms(self.outputs, self.inputs)._replace(rates=-self.rates, white=white)

    def _read(self, shares: Mapping[int, float], by_mu: Mapping[int, float] | None) -> Array:
        """The outputs that stand for a sum of the leads' memories, or for its derivative."""
        if self._owners is not None:
            return self.outputs * [shares[k] for k in self._owners]
        return self._rule(self.rates, self._memory(shares, by_mu))[0] / self.inputs

    def moved(self, by_mu: Mapping[int, float]) -> Terms:
        """The derivative of L, if the mu of the leads move at these rates."""
        return self.terms(self._read(dict.fromkeys(self.gammas, 1.0), by_mu))

    def current(self, lead: int, is_closed: bool, by_mu: Mapping[int, float] | None) -> Terms:
        """The terms whose trace is the current of a lead, or else their own derivative `by_mu`."""
        outputs, own = self._read(self._shares(lead), by_mu), self.gammas.get(lead, 0.0)
        if is_closed:
            return _counted(self.terms(outputs), 0.0, 1)
        every = self._read(dict.fromkeys(self.gammas, 1.0), by_mu) if by_mu else self.outputs
        return _counted(self.terms(outputs + own / self.gamma * every), own * (not by_mu), 1)

    def counting(self, lead: int, order: int) -> Terms:
        """A derivative of L by i times the counting field of a lead, on `counted` modes."""
        mine = self._owners == lead
        own = self.terms(self.outputs * mine, self.inputs * mine)
        return _counted(own, self.gammas.get(lead, 0.0), order)


def _counted(terms: Terms, gamma: float, order: int) -> Terms:
    """Differentiate the terms of a lead, and the jumps of its white part, by its counting field."""
    dag_ket, d_ket, dag_bra, d_bra = WIRE_OPERATORS
    jumps = gamma / 2 * (dag_ket @ d_bra + (-1) ** order * d_ket @ dag_bra)
    factors = np.repeat(BY_COUNTING, 2)[:, None] ** order
    return Terms(terms.rates, factors * terms.coefficients, jumps)
