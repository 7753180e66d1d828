"""Bands: the coupling density gamma(omega) = 2 pi sum_k |t_k|^2 delta(omega - omega_k).

`gamma` is -2 Im Delta, per lead and flavour, as in QuTiP. Half the literature uses pi in place
of 2 pi: their Gamma = 1 is `gamma=2`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from ..common import Array, checks, limits
from .lookalikes import check_axis, refuse_swapped
from .piecewise import Feature, Piecewise, graded, vectorised
from .table_file import read_table

MIXING_BATH = (
    "a bath that mixes flavours is given by its channels: use Lead(band, couples_to=...), with one "
    "Lead for each shape of band, or in equilibrium a Matsubara matrix"
)
_LONGEST_CHAIN = 10**7
_WIDE_REACH = 1e15  # times gamma: where the quadrature of an endless band stops
_LORENTZIAN_REACH = 1e7  # in widths; the tails beyond hold 6e-8 of the weight


class BandShape(ABC):
    """What the quadrature needs to know of a band."""

    is_piecewise_linear: ClassVar[bool] = False

    def __call__(self, omega: Any) -> Any:
        """gamma(omega): a number for a number, an array for an array."""
        return self.density(checks.finite_array("omega", omega))[()]

    @abstractmethod
    def density(self, omega: Array) -> Array: ...

    @abstractmethod
    def mesh(self) -> Array:
        """Edges of panels that cover the band, on each of which it is smooth."""

    @abstractmethod
    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        """The places where the band is sharp, with their widths."""

    def levels(self) -> tuple[Array, Array] | None:
        """Energies and |t_k|^2, if the band is discrete."""
        return None

    @property
    def plateau(self) -> float:
        """The value that gamma keeps at infinite energies. It is zero for a band that ends."""
        return 0.0

    def closed_form(self, z: Array) -> Array | None:
        """Delta(z) for Im z >= 0, where a quadrature could not give it."""
        return None

    def about(self, mu: float) -> "BandShape":
        """The band as it stands in a lead with this chemical potential."""
        return self

    def as_rival(self, number: int) -> "BandShape":
        """Another band that fits the same data, if this one is only a fit to some."""
        return self

    def _check(self, **rules: Callable[[str, Any], Any]) -> None:
        for name, rule in rules.items():
            object.__setattr__(self, name, rule(name, getattr(self, name)))


def _gamma(name: str, value: Any) -> float:
    if np.ndim(value) == 2:
        raise ValueError(f"{name} is a matrix, but {MIXING_BATH}")
    return checks.non_negative(name, value)


@dataclass(frozen=True)
class WideBand(BandShape):
    """The wide-band limit: gamma is the same at every energy, and Delta = -i gamma / 2.

    Parameters
    ----------
    gamma
        -2 Im Delta. The Gamma = 1 of many papers is `gamma=2`.

    Examples
    --------
    >>> print(qif.WideBand(2.0)([0.0, 1e6]))
    [2. 2.]
    """

    gamma: float

    def __post_init__(self) -> None:
        self._check(gamma=_gamma)

    @property
    def plateau(self) -> float:
        return self.gamma

    def density(self, omega: Array) -> Array:
        return np.full(np.shape(omega), self.gamma)

    def closed_form(self, z: Array) -> Array:
        return np.full(np.shape(z), -0.5j * self.gamma)

    def mesh(self) -> Array:
        reach = _WIDE_REACH * (unit := self.gamma or 1.0)
        return graded(0.0, unit, -reach, reach)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return []


@dataclass(frozen=True)
class FlatBand(BandShape):
    """gamma / [(1 + e^((omega - D)/edge)) (1 + e^(-(omega + D)/edge))].

    Parameters
    ----------
    gamma
        -2 Im Delta at the centre. The Gamma = 1 of the paper is `gamma=2`.
    half_width, edge
        D, and the width of its edges. It is a box at `edge=0`.

    Examples
    --------
    >>> print(qif.FlatBand(2.0, 10.0)([0.0, 11.0]))
    [2. 0.]
    """

    gamma: float
    half_width: float
    edge: float = 0.0

    def __post_init__(self) -> None:
        self._check(gamma=_gamma, half_width=checks.positive, edge=checks.non_negative)

    def density(self, omega: Array) -> Array:
        if not self.edge:
            return self.gamma * (abs(omega) <= self.half_width)
        upper, lower = (expit((self.half_width + s * omega) / self.edge) for s in (-1, 1))
        return self.gamma * upper * lower

    def mesh(self) -> Array:
        top = self.half_width + 36 * self.edge
        return np.union1d(*(graded(s * self.half_width, self.edge, -top, top) for s in (-1, 1)))

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(-self.half_width, self.edge), (self.half_width, self.edge)]


@dataclass(frozen=True)
class Lorentzian(BandShape):
    """gamma W^2 / ((omega - center)^2 + W^2).

    Parameters
    ----------
    gamma, width, center
        -2 Im Delta at the peak, W, and the place of the peak.

    Examples
    --------
    >>> print(qif.Lorentzian(1.0, 5.0)(5.0))
    0.5
    """

    gamma: float
    width: float
    center: float = 0.0

    def __post_init__(self) -> None:
        self._check(gamma=_gamma, width=checks.positive, center=checks.real)

    def density(self, omega: Array) -> Array:
        return self.gamma / (1 + ((omega - self.center) / self.width) ** 2)

    def mesh(self) -> Array:
        reach = _LORENTZIAN_REACH * self.width + 2 * abs(self.center)
        return graded(self.center, self.width / 2, self.center - reach, self.center + reach)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(self.center, self.width / 2)]


@dataclass(frozen=True)
class Semicircle(BandShape):
    """gamma sqrt(1 - ((omega - center)/D)^2).

    Parameters
    ----------
    gamma, half_width, center
        -2 Im Delta at the peak, D, and the place of the peak.

    Examples
    --------
    >>> print(qif.Semicircle(1.0, 5.0)(3.0))
    0.8
    """

    gamma: float
    half_width: float
    center: float = 0.0

    def __post_init__(self) -> None:
        self._check(gamma=_gamma, half_width=checks.positive, center=checks.real)

    def density(self, omega: Array) -> Array:
        x = (omega - self.center) / self.half_width
        return self.gamma * np.sqrt(np.maximum(1 - x**2, 0))

    def mesh(self) -> Array:
        ends = self.center - self.half_width, self.center + self.half_width
        halves = (ends[0], self.center), (self.center, ends[1])
        return np.union1d(*(graded(e, 1e-6 * self.half_width, *h) for e, h in zip(ends, halves)))

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(self.center - self.half_width, 0.0), (self.center + self.half_width, 0.0)]


@dataclass(frozen=True, eq=False)
class Levels(BandShape):
    """A band of discrete levels.

    Parameters
    ----------
    energies, couplings
        Of each level; its coupling is the tunnelling amplitude t_k.

    Examples
    --------
    >>> two = qif.Lead(qif.Levels([-1.0, 1.0], [0.5, 0.3j]), beta=2.0)
    """

    energies: Array
    couplings: Array

    def __post_init__(self) -> None:
        self._check(energies=lambda name, x: np.atleast_1d(checks.finite_array(name, x)))
        self._check(couplings=lambda name, x: np.atleast_1d(checks.finite_array(name, x, complex)))
        if self.couplings.ndim > 1:
            raise ValueError(f"couplings is a matrix, but {MIXING_BATH}")
        if self.energies.shape != self.couplings.shape or not self.energies.size:
            raise ValueError(
                "energies and couplings must be lists of one length, with at least one level; "
                f"got shapes {self.energies.shape} and {self.couplings.shape}"
            )

    def density(self, omega: Array) -> Array:
        raise TypeError("Discrete levels have no gamma(omega): it is a sum of delta functions")

    def levels(self) -> tuple[Array, Array]:
        return self.energies, abs(self.couplings) ** 2

    def mesh(self) -> Array:
        return np.unique(self.energies)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(energy, 0.0) for energy in np.roll(self.mesh(), 1)]  # the two ends first


@dataclass(frozen=True)
class Chain(BandShape):
    """The end of a tight-binding chain.

    Parameters
    ----------
    hopping, coupling
        Along the chain, and from its end to the impurity.
    length
        By default infinite: a semicircle of half width 2 `hopping`.

    Examples
    --------
    >>> print(qif.Chain(hopping=2.0, coupling=1.0)(0.0))  # 2 coupling^2 / hopping
    1.0
    """

    hopping: float
    coupling: float
    length: int | None = None
    _band: BandShape = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._check(hopping=checks.real, coupling=checks.real)
        hopping, band = checks.positive("|hopping|", abs(self.hopping)), None
        if self.length is not None:
            self._check(length=checks.count)
            if self.length > _LONGEST_CHAIN:
                raise ValueError(
                    f"length={self.length} is beyond the {_LONGEST_CHAIN} levels that can be "
                    "fitted, and no run would see its end: leave length out"
                )
            k = np.pi * np.arange(1, self.length + 1) / (self.length + 1)
            amplitudes = self.coupling * np.sqrt(2 / (self.length + 1)) * np.sin(k)
            band = Levels(2 * hopping * np.sin(k - np.pi / 2), amplitudes)
        band_or_limit = band or Semicircle(2 * self.coupling**2 / hopping, 2 * hopping)
        object.__setattr__(self, "_band", band_or_limit)

    def density(self, omega: Array) -> Array:
        return self._band.density(omega)

    def levels(self) -> tuple[Array, Array] | None:
        return self._band.levels()

    def mesh(self) -> Array:
        return self._band.mesh()

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return self._band.features(resolution, tolerance)


@dataclass(frozen=True, eq=False, repr=False)
class SampledBand(BandShape):
    """A band that is known only through its values."""

    curve: Piecewise

    def density(self, omega: Array) -> Array:
        return np.maximum(self.curve(omega), 0.0)

    def mesh(self) -> Array:
        return self.curve.edges

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        values = self.curve(self.curve.edges)
        ends = [(self.curve.edges[k], 0.0) for k in (0, -1) if values[k] > 1e-9 * values.max()]
        return ends + self.curve.features(resolution, tolerance)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on [{self.curve.edges[0]:g}, {self.curve.edges[-1]:g}]>"


class Band(SampledBand):
    """Any gamma(omega) = -2 Im Delta.

    Parameters
    ----------
    function
        Of arrays or of scalars. It is sampled here, once.
    support
        (low, high). An end may be infinite if gamma decays.
    points
        The places of peaks narrower than 1e-4 of the support, which could be missed.

    Examples
    --------
    >>> print(f"{qif.Band(lambda w: 1 - w**2, (-1, 1))(0.5):.2f}")
    0.75
    """

    def __init__(
        self,
        function: Callable[..., Any],
        support: tuple[float, float],
        *,
        points: Sequence[float] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of omega, got {function!r}")
        if np.shape(support) != (2,):
            raise ValueError(f"support must be a pair (low, high), got {support!r}")
        low, high = (checks.real("support", end, infinite=True) for end in support)
        if low >= high:
            raise ValueError(f"support must be (low, high) with low < high, got {support!r}")
        evaluate = vectorised("gamma(omega)", function)

        def gamma(omega: Array) -> Array:
            values = evaluate(omega)
            if values.min() < -1e-12 * abs(values).max():
                raise ValueError(
                    f"gamma(omega) must not be negative, but it is {values.min():g} at "
                    f"omega={omega.flat[values.argmin()]:g}"
                )
            return values

        marks = [float(np.clip(0.0, low, high)), *checks.finite_array("points", points)]
        low, high = (_finite_end(gamma, end, marks) for end in (low, high))
        edges = [graded(mark, 1e-12 * (high - low), low, high) for mark in marks]
        edges.append(np.linspace(low, high, 1025))
        super().__init__(Piecewise.sample(gamma, np.unique(np.concatenate(edges))))


def _finite_end(gamma: Callable[[Array], Array], end: float, marks: list[float]) -> float:
    """Walk outwards in octaves, whatever the unit, until the tail's weight is negligible."""
    if np.isfinite(end):
        return end
    start, heaviest, highest, faint = (max if end > 0 else min)(marks), 0.0, 0.0, None
    for distance in np.sign(end) * 2.0 ** np.arange(-120, 120):
        height = gamma(start + distance * np.linspace(1, 2, 64)).mean()
        heaviest, highest = max(heaviest, weight := abs(distance) * height), max(highest, height)
        if weight < 1e-7 * heaviest:
            return float(start + 4 * distance)
        if faint is None and height < 1e-7 * highest:
            faint, faint_weight = float(start + 2 * distance), weight
    # Drude's tail, 1 / omega, has the same weight in each octave. It ends where it is faint.
    if faint is not None and weight < 2 * faint_weight:
        return faint
    raise ValueError("gamma(omega) does not decay, or is zero everywhere: give a finite support")


class Tabulated(SampledBand):
    """A band that is linear between given points, and zero outside.

    Parameters
    ----------
    omega, gamma
        Rising or falling frequencies, and -2 Im Delta at each.

    Examples
    --------
    >>> print(qif.Tabulated([-1, 0, 1], [0, 2, 0])(0.5))
    1.0
    """

    is_piecewise_linear = True

    def __init__(self, omega: Any, gamma: Any) -> None:
        if np.ndim(gamma) == 3:
            raise ValueError(f"gamma holds matrices, but {MIXING_BATH}")
        omega, gamma = checks.finite_array("omega", omega), checks.finite_array("gamma", gamma)
        if omega.ndim != 1 or omega.shape != gamma.shape or len(np.unique(omega)) < 2:
            raise ValueError(
                "omega and gamma must be lists of one length, with at least two distinct points; "
                f"got shapes {omega.shape} and {gamma.shape}"
            )
        limits.at_most("omega", len(omega), limits.POINTS, "points", "keep fewer of them")
        refuse_swapped(omega, gamma, "pass omega first")
        if omega[0] > omega[-1]:
            omega, gamma = omega[::-1], gamma[::-1]
        check_axis(omega, gamma)
        if (backwards := np.flatnonzero(np.diff(omega) < 0)).size:
            raise ValueError(
                f"omega must rise or fall throughout, but it turns at {omega[backwards[0]]:g}: "
                "sort the points, and keep to one table"
            )
        if gamma.min() < 0:
            raise ValueError(
                f"gamma must not be negative, but it is {gamma.min():g} at "
                f"omega={omega[gamma.argmin()]:g}: check its sign, or clip the noise"
            )
        super().__init__(Piecewise.linear(omega, gamma))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        quantity: str | None = None,
        columns: Sequence[int] | None = None,
    ) -> "Tabulated":
        """Read a real-frequency hybridisation from a text file.

        Parameters
        ----------
        path
            A table with a row for each frequency.
        quantity
            What it holds: "gamma" (-2 Im Delta), "-imag" (-Im Delta), "imag" (Im Delta) or "delta"
            (complex, or a real and then an imaginary column).
        columns
            Counted from 0: omega, and then the value's column or columns.

        Returns
        -------
        The band.

        Examples
        --------
        >>> np.savetxt("delta.dat", [[-1, 0], [0, -0.5], [1, 0]])
        >>> print(qif.Tabulated.from_file("delta.dat", quantity="imag")(0.0))
        1.0
        """
        return cls(*read_table(path, quantity, columns))
