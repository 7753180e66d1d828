"""A bath of bosons, and its spectral densities J(omega) = sum_k g_k^2 delta(omega - omega_k)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...common import Array, checks
from ...impurity.operators import Operator
from ...leads.bands import BandShape
from ...leads.fillings import Fermi
from ...leads.lead import Reservoir
from ...leads.matsubara import Matsubara
from ...leads.measure import Measure
from ...leads.piecewise import Feature, graded
from ...leads.quadrature import correlations, whole_bath

_DRUDE_REACH = 1e7  # in cutoffs
_FADED, _MOST_OCTAVES = 0.1, 24  # of the peak of t C(t), and how far that is sought
_DEPTH = 1e-8  # the share of the thermal noise that may lie in the panel next to zero


@dataclass(frozen=True)
class Ohmic(BandShape):
    """J = (alpha / 2) omega^s cutoff^(1 - s) exp(-omega / cutoff), for a `BosonBath`.

    Parameters
    ----------
    alpha, cutoff, s
        It is sub-ohmic below `s=1`, and super-ohmic above.

    Examples
    --------
    >>> print(f"{qif.Ohmic(0.2, 5.0)(1.0):.3f}")
    0.082
    """

    alpha: float
    cutoff: float
    _: KW_ONLY
    s: float = 1.0

    def __post_init__(self) -> None:
        self._check(alpha=checks.non_negative, cutoff=checks.positive, s=checks.positive)

    def density(self, omega: Array) -> Array:
        x = np.maximum(omega, 0) / self.cutoff
        return self.alpha / 2 * self.cutoff * x**self.s * np.exp(-x)

    def mesh(self) -> Array:
        lowest = self.cutoff * max(_DEPTH ** (1 / min(self.s, 1)), 1e-150)
        tail = self.cutoff * np.arange(4, 40 + 4 * self.s, 4)
        return np.union1d(graded(0.0, lowest, 0.0, tail[0]), tail)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(0.0, 0.0), (0.0, self.cutoff * (1 + self.s))]


@dataclass(frozen=True)
class Drude(BandShape):
    """J = (2 reorganisation / pi) omega cutoff / (omega^2 + cutoff^2), for a `BosonBath`.

    Parameters
    ----------
    reorganisation, cutoff
        The integral of J / omega, and the bath's rate of relaxation: QuTiP's `lam` and `gamma`.

    Examples
    --------
    >>> print(f"{qif.Drude(np.pi, 2.0)(2.0):.1f}")
    1.0
    """

    reorganisation: float
    cutoff: float

    def __post_init__(self) -> None:
        self._check(reorganisation=checks.non_negative, cutoff=checks.positive)

    def density(self, omega: Array) -> Array:
        x = np.maximum(omega, 0) / self.cutoff
        return 2 * self.reorganisation / np.pi * x / (1 + x**2)

    def mesh(self) -> Array:
        return graded(0.0, self.cutoff / 2, 0.0, _DRUDE_REACH * self.cutoff)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(0.0, 0.0), (0.0, 30 * self.cutoff)]  # its tail is long


@dataclass(frozen=True)
class Fluctuations(BandShape):
    """2 pi J(|omega|) coth(beta |omega| / 2).

    Filled to mu = 0, it has the correlation functions of the bosons, so a lead's fit serves them.
    """

    band: BandShape
    beta: float

    def _coth(self, omega: Array) -> Array:
        return 1 / np.tanh(self.beta * np.maximum(abs(omega), 1e-200) / 2)

    def density(self, omega: Array) -> Array:
        return 2 * np.pi * self.band.density(abs(omega)) * self._coth(omega)

    def levels(self) -> tuple[Array, Array] | None:
        if (levels := self.band.levels()) is None:
            return None
        return np.r_[-levels[0], levels[0]], np.tile(levels[1] * self._coth(levels[0]), 2)

    def mesh(self) -> Array:
        upper = np.maximum(self.band.mesh(), 0.0)
        if self.band.levels() is None:
            lowest = _DEPTH**2 * np.median(upper[upper > 0])
            upper = np.r_[upper, graded(0.0, lowest, upper[0], upper[-1])]
        return np.union1d(-upper, upper)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        own = [x for x in self.band.features(resolution, tolerance) if x[0] >= 0]
        own += [(0.0, 0.0)] * bool(self.band.mesh()[0] <= 0)
        return list(dict.fromkeys((s * x + 0.0, width) for x, width in own for s in (1, -1)))


class BosonBath:
    """Thermal bosons that couple to the impurity as O sum_k g_k (b_k + b_k^+).

    It goes into the list of leads. There is no counter-term, so it lowers the energy by O^2 times
    the integral of J / omega.

    Parameters
    ----------
    J
        J(omega) = sum_k g_k^2 delta(omega - omega_k); QuTiP's is pi times this. It is an `Ohmic`,
        a `Drude`, or any band on omega > 0, with no factor 2 pi. The couplings of `Levels` are g_k.
    beta
        Its inverse temperature, which may be `np.inf`.
    couples_to
        O: a Hermitian operator of the impurity that is even in d and ddag.

    Examples
    --------
    >>> qif.BosonBath(qif.Ohmic(0.1, 5.0), beta=2.0, couples_to=dot.n())
    BosonBath(Ohmic(alpha=0.1, cutoff=5.0, s=1.0), beta=2, couples_to=<4x4 operator>)
    """

    def __init__(self, J: BandShape, *, beta: float, couples_to: Any) -> None:
        self.J, self.beta = J, checks.non_negative("beta", beta, infinite=True)
        if not self.beta:
            raise ValueError("beta must be positive: bosons have no infinite temperature")
        _check_density(J, self.beta)
        if not isinstance(couples_to, Operator):
            couples_to = Operator(checks.finite_array("couples_to", couples_to, complex))
        self.couples_to = couples_to._as_coupling()

    def __repr__(self) -> str:
        shown = operator = self.couples_to
        if isinstance(operator, np.ndarray):
            shown = f"<{len(operator)}x{len(operator)} operator>"
        return f"BosonBath({self.J!r}, beta={self.beta:g}, couples_to={shown})"


def _check_density(J: Any, beta: float) -> None:
    """Raise unless J is a spectral density whose thermal noise is finite."""
    if not isinstance(J, BandShape) or isinstance(J, Matsubara):
        raise TypeError(
            f"J must be an Ohmic, a Drude or a band on the real axis, got {J!r:.80}; wrap a "
            "function as Band(function, support=(0, high))"
        )
    mesh = J.mesh()
    if mesh[0 if J.levels() else -1] <= 0:
        raise ValueError(f"J must lie at positive frequencies, but it reaches {mesh[0]:g}")
    if J.levels() is None and beta < np.inf:
        inside = (mesh[1:] + mesh[:-1])[mesh[1:] > 0] / 2
        at_zero = float(J.density(np.zeros(1))[0])
        if at_zero > 1e-5 * J.density(abs(inside)).max():
            raise ValueError(
                f"J is {at_zero:.3g} at zero frequency, so its thermal noise is infinite: give a J "
                "that vanishes there, such as Band(lambda w: band(w) - band(-w), (0, np.inf))"
            )


def reservoir_of_bosons(bath: BosonBath) -> Reservoir:
    return Reservoir(Fluctuations(bath.J, bath.beta), Fermi(bath.beta, 0.0))


def oscillators_in(J: BandShape, cuts: Array = ()) -> Measure:
    """Frequencies and g_k^2 that integrate J times what is smooth between `cuts`."""
    both = whole_bath([Reservoir(Fluctuations(J, np.inf), Fermi(0.0, 0.0))], cuts)
    return both.where(both.energies > 0)


def dephasing_rate(reservoir: Reservoir, spread: float) -> float:
    """How fast the bath turns or damps a coherence between values of O that lie `spread` apart."""
    if not (bath := whole_bath([reservoir])).weights.size or not spread:
        return 0.0
    rates = spread * np.sqrt(bath.weights.sum()) * 2 ** -np.arange(0, 60, 0.25)
    widths = spread**2 * (1 / (1 + (bath.energies / rates[:, None]) ** 2)) @ bath.weights / rates
    return float(np.minimum(rates, widths).max())


def dephasing_exponent(reservoir: Reservoir, times: Array) -> Array:
    """-ln of a coherence between values of O that lie one apart, to about a percent."""
    reach = reservoir.band.mesh()[-1]
    bath = whole_bath([reservoir], graded(0.0, 1 / times.max(), -reach, reach))
    phases = np.outer(times, bath.energies)
    # The nodes of a continuum do not resolve many turns, which average out.
    fading = 1.0 if reservoir.band.levels() else np.exp(-((phases / 30) ** 2))
    averaged = (1 - fading) / np.maximum(phases**2, 1)
    kernel = fading * np.sinc(phases / (2 * np.pi)) ** 2 / 2 + averaged
    return times**2 * (kernel @ bath.weights) / 2


def memory_time(reservoir: Reservoir, shortest: float) -> float:
    """The time by which the bath's correlation has faded, if that is beyond `shortest`.

    A power law never fades, and has no time of its own: it gets `shortest` too.
    """
    times = shortest * 2.0 ** np.arange(-1, _MOST_OCTAVES)
    weights = times * abs(correlations(reservoir, times)).max(axis=0)
    peak = weights.argmax()
    faded = np.flatnonzero(weights[peak:] < _FADED * weights[peak])
    is_exponential = len(faded) and faded[0] <= 4
    return float(max(times[peak + faded[0]], shortest)) if peak and is_exponential else shortest
