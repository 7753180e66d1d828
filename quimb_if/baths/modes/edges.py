"""Eigenmodes for the Fermi edges of flat, endless bands: about one for each factor 3 in rate.

An edge is 1/2 - f(omega) = sum_k a_k omega / (omega^2 + r_k^2), which gives a lead the memory
C^>(t) = -C^<(t) = -i gamma / 2 sum_k a_k exp(-(r_k + i mu) t). The modes of `fit_modes` do not
serve here: their eigenmodes have large amplitudes that cancel, which makes truncation erratic.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...common import Array, tuned
from ...leads.fillings import thermal
from ...leads.lead import Reservoir
from ...leads.poles import matsubara_sum
from .generator import BY_COUNTING, WIRE_OPERATORS, coefficients, white_terms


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
        return np.minimum(self.error * share * above**2 * below**0.3, tuned.NEGLIGIBLE)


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
    lowest = 2 * np.sqrt(resolution.error) * resolution.slowest
    points = [max(lowest, 2 / beta)]
    # Beyond the fastest mode the filling is even, which changes results by about Gamma over that.
    highest = max(resolution.energy, tuned.NEGLIGIBLE * width / resolution.error, 3 * points[0])
    while points[-1] < highest:
        points.append(points[-1] * np.exp(np.pi**2 / np.log(4 / resolution.misfit(points[-1]))))
    matsubara, weights = matsubara_sum(min(beta, 1e3 / lowest), points[-1])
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


class Edges:
    """The modes of the flat leads of one flavour, from the fastest to the slowest.

    The leads share their modes, unless they are to be `counted`. Energies are from the centre.
    """

    def __init__(
        self, leads: Sequence[tuple[int, Reservoir]], resolution: Resolution, counted: bool
    ) -> None:
        self.gammas = {k: r.plateau for k, r in leads}
        self.gamma, self._edges = sum(self.gammas.values()), dict[int, tuple[Array, Array]]()
        for k, r in leads:
            rates, weights = fermi_edge(thermal(r.filling).beta, self.gamma / 2, resolution)
            self._edges[k] = rates + 1j * (r.mu - resolution.centre), r.plateau / 2 * weights
        rates, amounts = map(np.concatenate, zip(*self._edges.values()))
        owners = np.repeat(list(self._edges), [len(x) for x, _ in self._edges.values()])
        if not counted:
            rates, amounts = _merged(
                rates, amounts, tuned.INNER * resolution.misfit(resolution.energy)
            )
        order = np.argsort(-abs(rates), kind="stable")
        self.rates, self._owners = rates[order], owners[order] if counted else None
        # The scale of a mode decides how much its quanta weigh when the state is truncated.
        self.inputs = tuned.EDGE_GAUGE * np.sqrt(abs(amounts[order]))
        self.outputs = -1j * amounts[order] / self.inputs

    def terms(self, outputs: Array = 0.0, inputs: Array = 0.0) -> Terms:
        """Terms that only absorb quanta and emit them, with these amplitudes."""
        outputs, inputs = (x + 0j * self.rates for x in (outputs, inputs))
        return Terms(0 * self.rates, coefficients(outputs, inputs, -inputs), np.zeros((4, 4)))

    @property
    def generator(self) -> Terms:
        """All that these leads add to L."""
        white = white_terms(np.full((1, 2), self.gamma / 2), np.ones((1, 4)))
        return self.terms(self.outputs, self.inputs)._replace(rates=-self.rates, white=white)

    def _projected(self, weights: Mapping[int, float], by_mu: Mapping[int, float] | None) -> Array:
        """The outputs that come nearest to a sum of the leads' memories, or to its derivative.

        What they lack is orthogonal to all modes, and so acts only in second order.
        """
        points, wanted = self.rates.conj()[:, None], 0j * self.rates
        sizes = np.zeros(len(wanted))
        for k, (rates, amounts) in self._edges.items():
            poles = weights[k] / (points + rates)
            slopes = 1.0 if by_mu is None else -1j * by_mu[k] / (points + rates)
            wanted += -1j * (poles * slopes) @ amounts
            sizes += abs(poles * slopes) @ amounts
        wanted *= abs(wanted) > 1e-12 * sizes  # what cancels is zero, and needs no solve
        return np.linalg.solve(1 / (points + self.rates), wanted) / self.inputs

    def moved(self, by_mu: Mapping[int, float]) -> Terms:
        """The derivative of L, if the mu of the leads move at these rates."""
        return self.terms(self._projected(dict.fromkeys(self.gammas, 1.0), by_mu))

    def current(
        self, lead: int, is_closed: bool, by_mu: Mapping[int, float] | None = None
    ) -> Terms:
        """The terms whose trace is the current of a lead, or else their own derivative `by_mu`.

        If the currents sum to zero, the lead's share of that sum is left out, with its errors.
        """
        own = self.gammas.get(lead, 0.0)
        weights = {k: (k == lead) - is_closed * own / self.gamma for k in self.gammas}
        if self._owners is None or by_mu:
            outputs = self._projected(weights, by_mu)
        else:
            outputs = self.outputs * [weights[k] for k in self._owners]
        return _counted(self.terms(outputs), own * (not (is_closed or by_mu)), 1)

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
