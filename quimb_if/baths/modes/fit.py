"""A few damped modes that reproduce a bath's correlation functions: balanced truncation.

C^>(t) and C^<(t) become c exp(-i Omega t) B. Late times are discounted at the rate 2 / horizon.
The Hankel operator is taken in an orthonormal rational basis with poles graded towards the
bath's sharp features; taken on the quadrature's levels it would fit their recurrences.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from operator import attrgetter

import numpy as np
import scipy.linalg

from ...common import Array, report, tuned
from ...leads.endless import Window, memory, remainder, white_rates
from ...leads.fillings import thermal
from ...leads.lead import Reservoir
from ...leads.measure import Measure
from ...leads.piecewise import Feature, bisect
from ...leads.quadrature import GAUSS_ORDER, discretise

Derivative = tuple[tuple[float, float], ...]  # how fast each lead's mu and temperature change

_POOR_FIT, _MAX_POLES = 2e-3, 320


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of a bath: C(t) = outputs exp(-i omega t) inputs."""

    omega: Array  # (mode, mode)
    inputs: Array  # B as (all leads or each, mode, empty or filled or a derivative of filled)
    outputs: Array  # c as (particle or energy, lead, mode); then the same across, see `Paired`
    hankel: Array  # the weight of each mode, falling
    misfit: float = 0.0  # of all modes that the fit found; see `_misfit`
    white: Array = 0.0  # the Lindblad rates of endless bands, as (lead, empty or filled)
    reach: float = 0.0  # of the `Window` within which their fillings were fitted

    @property
    def rate(self) -> float:
        """A typical rate at which the bath changes the impurity."""
        return max(float(self.hankel[:1].sum()), float(np.sum(self.white)) / 2)

    def first(self, count: int) -> "Modes":
        """Keep only the heaviest `count` modes."""
        omega, inputs = self.omega[:count, :count], self.inputs[:, :count]
        outputs, hankel = self.outputs[..., :count], self.hankel[:count]
        return replace(self, omega=omega, inputs=inputs, outputs=outputs, hankel=hankel)

    def scaled(self, scale: Array) -> "Modes":
        """Multiply each mode's amplitude by its `scale`, which leaves C(t) as it is."""
        omega, inputs = scale[:, None] * self.omega / scale, self.inputs * scale[:, None]
        return replace(self, omega=omega, inputs=inputs, outputs=self.outputs / scale)

    def report_misfit(self) -> None:
        report(
            self.misfit,
            "The modes miss a bath's correlation function, since its band has more sharp structure "
            "than can be fitted: smooth it, or shorten horizon=",
        )

    def correlations(self, times: Array) -> Array:
        """The fitted C(t), as (lead, empty or filled, time)."""
        values, vectors = np.linalg.eig(self.omega)
        inputs = np.linalg.solve(vectors, self.inputs.sum(axis=0)[:, :2])
        amplitudes = (self.outputs[0] @ vectors)[:, None] * inputs.T
        return amplitudes @ np.exp(-1j * np.outer(values, times))


def fit_modes(
    reservoirs: Sequence[Reservoir | None],
    horizon: float,
    separate: bool = False,
    derivatives: Sequence[Derivative] = (),
    is_fine: bool = False,
    window: Window | None = None,
) -> Modes:
    """The modes of the merged bath.

    With `separate`, each lead has inputs of its own, so that it can be driven or counted. Each of
    `derivatives` has one too, so that the modes know how the fillings change. A fit that
    `is_fine` is the best there is, and shows the error of the usual one. Endless bands are fitted
    within a `window`.
    """
    present = [r for r in reservoirs if r is not None]
    discrete, attempts = all(r.band.levels() is not None for r in present), []

    def checked(modes: Modes) -> Modes:
        if window:
            white = np.array(list(map(white_rates, reservoirs)))
            modes = replace(modes, white=white, reach=window.reach)
        with np.errstate(over="ignore", invalid="ignore"):  # a mode of noise may grow without bound
            misfit = _misfit(modes, reservoirs, horizon, window)
        return replace(modes, misfit=np.inf if np.isnan(misfit) else misfit)

    for ratio, tolerance in tuned.FIT_ATTEMPTS[-is_fine:]:
        found = [remainder(r, window)[0][1].features(2 / horizon, tolerance) for r in present]
        features = [feature for rank in zip_longest(*found) for feature in rank if feature]
        poles, crowded = _poles(features, horizon, ratio)
        basis = _RationalBasis(poles, horizon, window)
        least = 1e-12 if discrete or is_fine else 1e-8
        attempts.append(checked(_balance(basis, reservoirs, derivatives, separate, least)))
        if attempts[-1].misfit < tuned.GOOD_FIT or crowded:
            break
    if (modes := min(attempts, key=attrgetter("misfit"))).misfit <= _POOR_FIT:
        return modes
    # Modes that are lighter than the unresolved structure are noise, and may grow.
    counts = {(modes.hankel > modes.hankel[0] * 2.0**-k).sum() for k in range(1, 15)}
    attempts += [checked(modes.first(count)) for count in sorted(counts)]
    return min(attempts, key=attrgetter("misfit"))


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
        near = abs(ladder[:, None] - poles) <= (ratio - 1) * poles.real
        near &= ladder.real[:, None] == poles.real
        poles = np.r_[poles, ladder[~near.any(axis=1)]]
        if len(poles) > _MAX_POLES:
            break
    return poles[np.argsort(poles.real, kind="stable")], len(poles) > _MAX_POLES


class _RationalBasis:
    """The Takenaka-Malmquist functions of z = 1 / horizon + i omega."""

    def __init__(self, poles: Array, horizon: float, window: Window | None) -> None:
        self.poles, self.discount, self.window = poles, 1 / horizon, window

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

    def moments(
        self, reservoirs: Sequence[Reservoir | None], derivatives: Sequence[Derivative]
    ) -> tuple[Array, Array]:
        """Integrals of one and of two basis functions, as (omega^0 or omega^1, lead, kind, ...)."""
        size = len(self.poles)
        singles = np.zeros((2, len(reservoirs), 2 + len(derivatives), size), complex)
        pairs = np.zeros((*singles.shape, size), complex)
        for lead, whole in enumerate(reservoirs):
            for factor, reservoir in remainder(whole, self.window) if whole else ():
                parts = [(x.energies, x.weights) for x in self.levels(reservoir)]
                if derivatives and whole and reservoir.filling is whole.filling:
                    parts += self._slopes(reservoir, tuple(x[lead] for x in derivatives))
                for kind, (energies, weights) in enumerate(parts):
                    values = self(energies)
                    for power in (0, 1):
                        weighted = values * (factor * weights * energies**power)
                        singles[power, lead, kind] += weighted.sum(axis=1)
                        pairs[power, lead, kind] += weighted @ values.T
        return singles, pairs

    def _slopes(self, reservoir: Reservoir, changes: Derivative) -> list[tuple[Array, Array]]:
        """The levels, with the derivatives of their filled weights along each of the changes."""
        # No mode can follow a Fermi edge that is much sharper than this.
        fermi = thermal(reservoir.filling, coldest=4 / self.discount)
        band = Measure.__add__(*self.levels(replace(reservoir, filling=fermi)))
        slopes = (fermi.slope(band.energies - reservoir.shift, *x) for x in changes)
        return [(band.energies, band.weights * slope) for slope in slopes]


def _balance(
    basis: _RationalBasis,
    reservoirs: Sequence[Reservoir | None],
    derivatives: Sequence[Derivative],
    separate: bool,
    tolerance: float,
) -> Modes:
    """Balanced truncation: the singular vectors of the Hankel matrix become the modes."""
    leads, size = len(reservoirs), len(basis.poles)
    singles, pairs = basis.moments(reservoirs, derivatives)
    total = np.ones((1, leads))
    groups = np.eye(leads) if separate else total
    empty = np.zeros((len(groups), 0, pairs.shape[2])), np.zeros((2, leads, 0)), np.zeros(0)
    none = Modes(np.zeros((0, 0)), *empty)
    if not pairs.any():
        return none

    # Each lead's own row keeps its current readable; its own column lets it be driven.
    norms = np.linalg.norm(pairs[0, :, :2].reshape(leads, -1), axis=1)
    present, each = norms > 0, np.eye(leads)[norms > 0]
    boost = np.maximum(tuned.WEAKEST_LEAD * norms.max() / norms[present], 1)[:, None]
    rows: Array = np.vstack([total, boost * each]) if len(each) > 1 else total
    is_apart = separate and len(each) > 1
    columns: Array = np.vstack([total, tuned.OWN_INPUTS * each]) if is_apart else total
    # These span at most one dimension for each lead, and the Hankel values see only their metric.
    rows, columns = (np.linalg.qr(x, mode="r") for x in (rows * present, columns * present))
    rows, columns = (x[abs(x).max(axis=1) > 1e-12] for x in (rows, columns))
    if angles := [k for k, r in enumerate(reservoirs) if _has_angle(r)]:
        # What leads across is read like a further lead's current, from the same inputs.
        above, below = (basis.moments(x, derivatives) for x in _across(reservoirs, angles))
        singles, pairs = (np.hstack([x, a - b]) for x, a, b in zip((singles, pairs), above, below))
        further = boost[present.cumsum()[angles] - 1] * np.eye(leads)[angles]
        rows = scipy.linalg.block_diag(rows, further)
        columns, groups = np.tile(columns, 2), np.tile(groups, 2)
    blocks = np.einsum("ra,ca,paxij->pricxj", rows, columns, pairs)
    # A derivative has other units than a filling, so it is weighed by its own norm.
    norms = np.sqrt((abs(blocks[0]) ** 2).sum(axis=(0, 1, 2, 4)))
    own = np.where(norms[2:], norms[2:], np.inf)
    weights = np.r_[1, 1, tuned.OWN_INPUTS * norms[:2].max() / own]
    hankel, moved = (blocks * weights[:, None]).reshape(2, len(rows) * size, -1)
    try:
        u, sigma, vh = scipy.linalg.svd(hankel, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on a few matrices
        u, sigma, vh = scipy.linalg.svd(hankel, full_matrices=False, lapack_driver="gesvd")
    # An evenly filled endless band leaves nothing but rounding.
    kept = sigma > max(tolerance * sigma[0], 1e-10 * sum(r.plateau for r in reservoirs if r))
    if not kept.any():
        return none
    sigma = sigma[kept]
    left, right = (u[:, kept] / np.sqrt(sigma)).conj().T, vh[kept].conj().T / np.sqrt(sigma)
    projector = left.reshape(len(sigma), len(rows), size)
    inputs = np.einsum("kri,ra,ga,axi->gkx", projector, rows, groups, singles[0], optimize=True)
    projector = right.reshape(len(columns), -1, size, len(sigma)) * weights[:, None, None]
    outputs = np.einsum("paxj,ca,cxjk->pak", singles, columns, projector, optimize=True)
    outputs = np.vstack(np.hsplit(outputs, 1 + bool(angles)))
    return Modes(left @ moved @ right, inputs, outputs, sigma)


def _has_angle(reservoir: Reservoir | None) -> bool:
    return reservoir is not None and bool(getattr(reservoir.band, "angle", 0.0))


def _across(
    reservoirs: Sequence[Reservoir | None], chosen: list[int]
) -> Iterator[Sequence[Reservoir | None]]:
    for side in (0, 1):
        yield [
            replace(r, band=r.band.across()[side]) if r and k in chosen else None  # type: ignore[attr-defined]
            for k, r in enumerate(reservoirs)
        ]


def _misfit(
    modes: Modes, reservoirs: Sequence[Reservoir | None], horizon: float, window: Window | None
) -> float:
    """The largest t |error of C(t)|, discounted, as a share of the modes' `rate`."""
    if not modes.hankel.size:
        return 0.0
    fastest = 4 * window.reach if window else abs(modes.omega).max()
    shortest = min(horizon / 100, 1 / fastest) if fastest else horizon
    times = np.r_[np.geomspace(shortest, horizon / 3, 8), horizon * np.sqrt([0.2, 0.45, 0.7, 1])]
    pairs = zip(modes.correlations(times), reservoirs)
    errors = [abs(fitted - memory(remainder(r, window), times)) for fitted, r in pairs if r]
    return float((errors * times * np.exp(-times / horizon)).max() / modes.rate)
