"""Baths whose memory never fades. A finite bond converges badly on them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ..common import Array
from .derived import Paired
from .lead import Reservoir
from .measure import Measure
from .quadrature import whole_bath

_EMPTY = 1e-4  # of the peak of gamma
_MANY_LEVELS = 6
_BOUND_WEIGHT = 0.05


def _continuum(reservoirs: Sequence[Reservoir]) -> tuple[Measure, list[tuple[float, float]]]:
    """The levels where gamma is appreciable, and the intervals where it is not."""
    continuous = [r for r in reservoirs if r.band.levels() is None]
    cuts = [np.linspace(r.band.mesh()[0], r.band.mesh()[-1], 33) + r.shift for r in continuous]
    if not continuous or not (bath := whole_bath(continuous, np.concatenate(cuts))).weights.size:
        return Measure(np.zeros(0), np.zeros(0)), []
    inside = np.unique(bath.energies)
    between = sum(r.gamma((inside[:-1] + inside[1:]) / 2) for r in continuous)
    density: Array = sum(r.gamma(bath.energies) for r in continuous)
    floor = _EMPTY * np.quantile(density, 0.9, weights=bath.weights, method="inverted_cdf")
    full = np.r_[False, between > floor, False]
    rises, falls = inside[full[1:] & ~full[:-1]], inside[full[:-1] & ~full[1:]]
    holes = list(zip([-np.inf, *falls], [*rises, np.inf]))
    within = [(low < bath.energies) & (bath.energies < high) for low, high in holes]
    in_hole = np.any(within, axis=0)
    return bath.where(~in_hole), holes


def lasting_memory(reservoirs: Sequence[Reservoir], horizon: float, scale: float) -> str | None:
    """Why the bath's own memory lasts, if it does. `scale` is its Gamma."""
    discrete = [r for r in reservoirs if r.band.levels() is not None]
    if discrete:
        energies = np.unique(whole_bath(discrete).energies)
        if (resolved := 1 + int((np.diff(energies) * horizon > 1).sum())) >= _MANY_LEVELS:
            return f"it has {resolved} separate discrete levels"
    # Broadening fills a gap too thinly to damp the edges' ringing.
    gaps = [r.band.gap - r.band.dynes if isinstance(r.band, Paired) else 0 for r in reservoirs]
    if len(discrete) < len(gaps) and min(gaps) * horizon > 1:
        return "its band has a gap from pairing"
    bath, holes = _continuum(reservoirs)
    if not holes:
        return None
    for low, high in holes[1:-1]:
        below = bath.weights[bath.energies <= low].sum() / bath.weights.sum()
        if (high - low) * horizon > 1 and 0.01 < below < 0.99:
            return f"its band has a gap from {low:.3g} to {high:.3g}"
    if (width := holes[-1][0] - holes[0][1]) < scale:
        return f"its band is very narrow (width {width:.3g}) for its coupling"
    return None


def bound_state(reservoirs: Sequence[Reservoir], energies: Array) -> str | None:
    """Describe a state that a level at one of `energies` binds outside the band."""
    bath, holes = _continuum(reservoirs)
    reach = 2 * np.sqrt(bath.weights.sum())

    def mismatch(omega: float, level: float) -> float:
        return omega - level - (bath.weights / (omega - bath.energies)).sum()

    for level in energies:
        for low, high in holes:
            low = low if np.isfinite(low) else min(level, high) - reach
            high = high if np.isfinite(high) else max(level, low) + reach
            low, high = low + 1e-4 * (high - low), high - 1e-4 * (high - low)
            if mismatch(low, level) < 0 < mismatch(high, level):
                omega = brentq(mismatch, low, high, args=(level,), xtol=1e-6 * (high - low))
                weight = 1 / (1 + (bath.weights / (omega - bath.energies) ** 2).sum())
                tails = sum(r.gamma(np.array(omega)) for r in reservoirs if r.band.levels() is None)
                if weight > _BOUND_WEIGHT and tails <= 1e-14 * reach:
                    return f"the impurity has a bound state outside the band, near {omega:.3g}"
    return None
