"""Magnets and superconductors, as they are given to a `Lead`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..common import checks
from .bands import BandShape
from .matrices import is_matrix
from .matsubara import Matsubara


def check_band(name: str, band: object) -> None:
    if not isinstance(band, BandShape):
        raise TypeError(
            f"{name} must be a band such as FlatBand(...), got {band!r}; wrap a function as "
            "Band(function, support=(low, high))"
        )
    if is_matrix(band):
        raise ValueError(f"{name} is a matrix: give it to a Lead by itself, with flavours=")


@dataclass(frozen=True)
class Ferromagnet:
    """A band for each spin, to be given to a `Lead`.

    Parameters
    ----------
    majority_band, minority_band
        For the spin that points along `axis`, and for the other.
    axis
        A direction (x, y, z).

    Examples
    --------
    >>> magnet = qif.Ferromagnet(lead.band, qif.Lorentzian(0.3, 5.0), axis=(1, 0, 0))
    """

    majority_band: BandShape
    minority_band: BandShape
    _: KW_ONLY
    axis: Sequence[float] = (0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        check_band("majority_band", self.majority_band)
        check_band("minority_band", self.minority_band)
        if (axis := checks.finite_array("axis", self.axis)).shape != (3,) or not axis.any():
            raise ValueError(f"axis must be a direction (x, y, z), got {self.axis!r}")
        object.__setattr__(self, "axis", tuple(axis.tolist()))


@dataclass(frozen=True)
class Superconductor:
    """A band paired by -gap (e^(i phase) c_up^+ c_down^+ + h.c.), to be given to a `Lead`.

    Parameters
    ----------
    band
        Symmetric about 0.
    gap, phase
        The voltage is the `shift` of its `Lead`, under which the phase runs.
    dynes
        An energy that broadens it: omega -> omega + i dynes.

    Examples
    --------
    >>> paired = qif.Lead(qif.Superconductor(lead.band, gap=1.0, phase=0.3), beta=2.0)
    """

    band: BandShape
    gap: float
    _: KW_ONLY
    phase: float = 0.0
    dynes: float = 0.0

    def __post_init__(self) -> None:
        check_band("band", self.band)
        if isinstance(self.band, Matsubara):
            raise TypeError("A Superconductor needs its band on the real axis, not a Matsubara one")
        rules = {"gap": checks.non_negative, "phase": checks.real, "dynes": checks.non_negative}
        for name, rule in rules.items():
            object.__setattr__(self, name, rule(name, getattr(self, name)))
        if not is_symmetric(self.band):
            raise ValueError(
                "A Superconductor's band must be symmetric about 0, where its condensate lies: "
                "centre the band, and move the whole lead with shift="
            )


def is_symmetric(band: BandShape) -> bool:
    """Whether the band is the same at omega and at -omega."""
    if (levels := band.levels()) is not None:
        energies, weights = levels
        near = 1e-9 * abs(energies).max()
        order = np.argsort(energies)
        total = np.r_[0, np.cumsum(weights[order])]
        rising, sides = energies[order], (energies, -energies)
        below, above = (np.searchsorted(rising, [x - near, x + near]) for x in sides)
        unequal = np.diff(total[below], axis=0) - np.diff(total[above], axis=0)
        return not near or bool(abs(unequal).max() <= 1e-9 * total[-1])
    mesh = band.mesh()
    omega = mesh[:-1] + np.diff(mesh) * [[0.31], [0.74]]
    weights = abs(band.density(omega) - band.density(-omega)) @ np.diff(mesh)
    return bool(weights.sum() <= 1e-6 * (band.density(omega) @ np.diff(mesh)).sum())
