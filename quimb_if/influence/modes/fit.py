"""A few damped modes that reproduce a bath's correlation functions: balanced truncation.

C^>(t) and C^<(t) become c exp(-i Omega t) B. Late times are discounted at the rate 2 / horizon.
The Hankel operator is taken in an orthonormal rational basis with poles graded towards the
bath's sharp features; taken on the quadrature's levels it would fit their recurrences.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import scipy.linalg

from ...common.checks import Array, warn
from ...leads.lead import Reservoir
from ...leads.piecewise import Feature, bisect
from ...leads.quadrature import GAUSS_ORDER, Measure, correlations, discretise

Reservoirs = Sequence[Reservoir | None]  # None holds the place of a lead that is absent here

# Ratio between neighbouring poles, and tolerance for finding features, until the fit is good.
_ATTEMPTS = ((1.6, 1e-2), (1.5, 3e-4), (1.3, 1e-5))
_GOOD_FIT, _POOR_FIT = 5e-5, 2e-3
_MAX_POLES = 320
_SEPARATE_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Modes:
    omega: Array  # (mode, mode)
    inputs: Array  # B as (group, mode, empty or filled); one group, or one for each lead
    outputs: Array  # c as (particle or energy, lead, mode)
    hankel: Array  # the weight of each mode, falling

    def first(self, count: int) -> "Modes":
        return Modes(
            self.omega[:count, :count],
            self.inputs[:, :count],
            self.outputs[..., :count],
            self.hankel[:count],
        )

    def correlations(self, times: Array) -> Array:
        """(lead, empty or filled, time)."""
        values, vectors = np.linalg.eig(self.omega)
        inputs = np.linalg.solve(vectors, self.inputs.sum(axis=0))
        amplitudes = (self.outputs[0] @ vectors)[:, None] * inputs.T
        return amplitudes @ np.exp(-1j * np.outer(values, times))


def fit_modes(
    reservoirs: Reservoirs,
    horizon: float,
    *,
    separate: bool = False,
    variants: Sequence[Reservoirs] = (),
) -> list[Modes]:
    """The modes of the merged bath, then the same modes filled as each of `variants` is.

    With `separate`, each lead has inputs of its own, so that it can be driven or counted.
    """
    present = [r for group in (reservoirs, *variants) for r in group if r is not None]
    discrete = all(r.band.levels() is not None for r in present)
    attempts = []
    for ratio, tolerance in _ATTEMPTS:
        found = [r.features(2 / horizon, tolerance) for r in present]
        features = [feature for rank in zip_longest(*found) for feature in rank if feature]
        poles, crowded = _poles(features, horizon, ratio)
        basis = _RationalBasis(poles, horizon)
        fits = _balance(basis, reservoirs, variants, separate, 1e-12 if discrete else 1e-8)
        attempts.append((_misfit(fits[0], reservoirs, horizon), fits))
        if attempts[-1][0] < _GOOD_FIT or crowded:
            break
    misfit, fits = min(attempts, key=lambda attempt: attempt[0])
    if misfit > _POOR_FIT:
        # Modes that are lighter than the unresolved structure are noise, and may grow.
        hankel, kept = fits[0].hankel, len(fits[0].hankel)
        for count in np.unique([(hankel > hankel[0] * 2.0**-k).sum() for k in range(1, 15)]):
            if (fewer := _misfit(fits[0].first(count), reservoirs, horizon)) < misfit:
                misfit, kept = fewer, count
        fits = [fit.first(kept) for fit in fits]
    if misfit > _POOR_FIT:
        warn(
            f"The modes miss the lead's correlation function by {misfit:.1g}: the band has more "
            "sharp structure than can be fitted. Smooth it, or shorten horizon="
        )
    return fits


def _poles(features: list[Feature], horizon: float, ratio: float) -> tuple[Array, bool]:
    """A ladder of poles above each feature, thinned where ladders meet; and if some were lost.

    When there are too many, the features at the end of the list go without.
    """
    if not features:
        return np.zeros(0, complex), False
    points, widths = np.transpose(features)
    widths = np.maximum(widths, 0.5 / horizon)
    span = 16 * max(np.ptp(points), widths.max())
    rungs = widths.min() * ratio ** np.arange(np.log(span / widths.min()) / np.log(ratio) + 1)
    poles = np.zeros(0, complex)
    for point, width in zip(points, widths):
        ladder = rungs[rungs * np.sqrt(ratio) > width] - 1j * point
        near = (ladder.real[:, None] == poles.real) & (
            abs(ladder[:, None] - poles) <= (ratio - 1) * poles.real
        )
        poles = np.r_[poles, ladder[~near.any(axis=1)]]
        if len(poles) > _MAX_POLES:
            break
    return poles[np.argsort(poles.real, kind="stable")], len(poles) > _MAX_POLES


class _RationalBasis:
    """The Takenaka-Malmquist functions of z = 1 / horizon + i omega."""

    def __init__(self, poles: Array, horizon: float) -> None:
        self.poles, self.discount = poles, 1 / horizon

    def __call__(self, omega: Array) -> Array:
        z, poles = self.discount + 1j * omega, self.poles[:, None]
        values = np.sqrt(2 * poles.real) / (z + poles)
        values[1:] *= np.cumprod((z - poles[:-1].conj()) / (z + poles[:-1]), axis=0)
        return values

    def levels(self, reservoir: Reservoir) -> Sequence[Measure]:
        """The empty and filled levels that integrate products of two basis functions."""
        if reservoir.band.levels() is not None:
            return discretise(reservoir)

        def too_long(middle: Array, half: Array) -> Array:
            distance = abs(self.discount + 1j * middle[:, None] + self.poles)
            winding = (2 * self.poles.real / distance / distance).sum(axis=1)
            return (half > 0.6 * distance.min(axis=1)) | (half * winding > 4)

        edges = bisect(reservoir.band.mesh()[[0, -1]] + reservoir.shift, too_long)
        return [part.reduced(edges, GAUSS_ORDER) for part in discretise(reservoir, edges)]

    def moments(self, reservoirs: Reservoirs) -> tuple[Array, Array]:
        """Integrals of one and of two basis functions, as (omega^0 or omega^1, lead, kind, ...)."""
        size = len(self.poles)
        singles = np.zeros((2, len(reservoirs), 2, size), complex)
        pairs = np.zeros((*singles.shape, size), complex)
        for lead, reservoir in enumerate(reservoirs):
            for kind, part in enumerate(self.levels(reservoir) if reservoir else ()):
                values = self(part.energies)
                for power in (0, 1):
                    weighted = values * (part.weights * part.energies**power)
                    singles[power, lead, kind] = weighted.sum(axis=1)
                    pairs[power, lead, kind] = weighted @ values.T
        return singles, pairs


def _balance(
    basis: _RationalBasis,
    reservoirs: Reservoirs,
    variants: Sequence[Reservoirs],
    separate: bool,
    tolerance: float,
) -> list[Modes]:
    leads, size = len(reservoirs), len(basis.poles)
    present = np.array([reservoir is not None for reservoir in reservoirs])
    total, each = np.ones((1, leads)), np.eye(leads)[present]
    groups = np.eye(leads) if separate else total
    singles, pairs = basis.moments(reservoirs)
    if not pairs.any():
        empty = np.zeros((len(groups), 0, 2)), np.zeros((2, leads, 0)), np.zeros(0)
        return [Modes(np.zeros((0, 0)), *empty)] * (1 + len(variants))

    # Each lead's own row keeps its current readable; its own column lets it be driven.
    rows: Array = np.vstack([total, each]) if len(each) > 1 else total
    columns: Array = (
        np.vstack([total, _SEPARATE_WEIGHT * each]) if separate and len(each) > 1 else total
    )
    # These span at most one dimension for each lead, and the Hankel values see only their metric.
    rows, columns = (np.linalg.qr(x, mode="r") for x in (rows * present, columns * present))
    rows, columns = (x[abs(x).max(axis=1) > 1e-12] for x in (rows, columns))
    hankel, moved = (
        np.einsum("ra,ca,axij->ricxj", rows, columns, part).reshape(len(rows) * size, -1)
        for part in pairs
    )
    try:
        u, sigma, vh = scipy.linalg.svd(hankel, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on a few matrices
        u, sigma, vh = scipy.linalg.svd(hankel, full_matrices=False, lapack_driver="gesvd")
    kept = sigma > tolerance * sigma[0]
    sigma = sigma[kept]
    left, right = (u[:, kept] / np.sqrt(sigma)).conj().T, vh[kept].conj().T / np.sqrt(sigma)

    def inputs(moments: Array) -> Array:
        projector = left.reshape(len(sigma), len(rows), size)
        return np.einsum("kri,ra,ga,axi->gkx", projector, rows, groups, moments[0], optimize=True)

    projector = right.reshape(len(columns), 2, size, len(sigma))
    outputs = np.einsum("paxj,ca,cxjk->pak", singles, columns, projector, optimize=True)
    modes = Modes(left @ moved @ right, inputs(singles), outputs, sigma)
    return [modes] + [replace(modes, inputs=inputs(basis.moments(v)[0])) for v in variants]


def _misfit(modes: Modes, reservoirs: Reservoirs, horizon: float) -> float:
    """The largest t |error of C(t)|, discounted, as a share of the largest Hankel value."""
    if not modes.hankel.size:
        return 0.0
    shortest = min(horizon / 100, 1 / abs(modes.omega).max()) if modes.omega.any() else horizon
    times = np.r_[np.geomspace(shortest, horizon / 3, 8), horizon * np.sqrt([0.2, 0.45, 0.7, 1])]
    errors = [
        abs(fitted - correlations(reservoir, times))
        for fitted, reservoir in zip(modes.correlations(times), reservoirs)
        if reservoir is not None
    ]
    return float((errors * times * np.exp(-times / horizon)).max() / modes.hankel[0])
