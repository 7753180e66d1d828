"""A lead: a band for each flavour, its filling, and its drive."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import Array, Drive, DriveLike, Grid, checks
from .bands import MIXING_BATH, BandShape, SampledBand
from .fillings import Fermi, Filling, SampledFilling, thermal
from .matrices import is_matrix, matrix_blocks, renamed_scalars
from .matsubara import Matsubara
from .ordered import Ferromagnet, Superconductor, check_band
from .piecewise import Feature
from .rivals import Fit


@dataclass(frozen=True)
class Reservoir:
    """The stationary bath that one lead offers to one flavour. Plain data.

    A constant coupling and shift belong to it; `Driving` holds what changes beyond them.
    """

    band: BandShape
    filling: Filling
    coupling: complex = 1.0
    shift: float = 0.0

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        """The sharp places of filling and band, the most important first."""
        low, high = self.band.mesh()[[0, -1]]
        edges = self.filling.features(resolution, tolerance)
        found = [(x, w) for x, w in edges if low - 40 * w <= x <= high + 40 * w and w < high - low]
        found += self.band.features(resolution, tolerance)
        return [(x + self.shift, width) for x, width in found]

    def gamma(self, omega: Array) -> Array:
        return abs(self.coupling) ** 2 * self.band.density(omega - self.shift)

    @property
    def plateau(self) -> float:
        """The gamma that it keeps at infinite energies."""
        return abs(self.coupling) ** 2 * self.band.plateau

    @property
    def is_flat(self) -> bool:
        """Whether gamma is the same at every energy."""
        return bool(self.plateau) and not self.band.features(1.0, 1.0)

    def occupation(self, omega: Array) -> Array:
        return self.filling(omega - self.shift)

    @property
    def mu(self) -> float:
        """The chemical potential, shift included."""
        return thermal(self.filling).mu + self.shift

    def difference(self, other: "Reservoir") -> str | None:
        """The name of a parameter in which the two differ."""
        if not _same(self.band, other.band):
            return "band"
        if isinstance(self.filling, Fermi) and isinstance(other.filling, Fermi):
            changed = (n for n in ("beta", "mu") if vars(self.filling)[n] != vars(other.filling)[n])
            return next(changed, None)
        return None if _same(self.filling, other.filling) else "occupation"


Reservoirs = tuple[Reservoir | None, ...]  # None holds the place of a lead that is absent here


def present(reservoirs: Iterable[Reservoir | None]) -> list[Reservoir]:
    return [reservoir for reservoir in reservoirs if reservoir is not None]


def _same(first: Any, second: Any) -> bool:
    if type(first) is type(second) and hasattr(first, "band"):  # one that is made from another
        return replace(first, band=second.band) == second and _same(first.band, second.band)
    sampled = SampledBand, SampledFilling
    if isinstance(first, sampled) and isinstance(second, sampled):
        a, b = first.curve, second.curve
        return _close(a.edges, b.edges) and _close(first.curve(a.edges), second.curve(a.edges))
    if isinstance(first, BandShape) and (ours := first.levels()) is not None:
        theirs = second.levels()
        return theirs is not None and all(map(_close, ours, theirs))
    return bool(first == second)


def _close(a: Array, b: Array) -> bool:
    return a.shape == b.shape and bool(abs(a - b).max() <= 1e-9 * abs(a).max())


class Lead:
    """A band of free fermions, filled at inverse temperature `beta` up to `mu`.

    Parameters
    ----------
    band
        A band, or a dict from flavour to band: each flavour couples to a copy of its own. Or a
        `Ferromagnet` or `Superconductor`.
    beta, mu
        `beta` may be 0 or `np.inf`. `mu` fills the band and does not move it.
    occupation
        Any filling f(omega), in place of `beta` and `mu`. It is sampled here, once.
    flavours
        The flavours that the lead serves; by default all. For a magnet or a superconductor, the
        pair (up, down). For a `Matsubara` matrix, a tuple of flavours for each copy of it.
    couples_to
        In place of `flavours`, a list of channels. Each is a copy of the band that couples to
        sum_f a_f d_f, given as a dict from flavour to a_f.
    coupling, shift
        Every t_k is multiplied by `coupling`, and every level moves by `shift` and keeps its
        filling. Each is a number, a function of t, or one value per step.

    Examples
    --------
    >>> qif.Lead(qif.Semicircle(1.0, 4.0), beta=np.inf, mu=0.5, shift=np.sin).mu
    0.5
    """

    def __init__(
        self,
        band: BandShape | Mapping[str, BandShape] | Ferromagnet | Superconductor,
        *,
        beta: float | None = None,
        mu: float | None = None,
        occupation: Callable[..., Any] | None = None,
        flavours: Sequence[str] | Sequence[Sequence[str]] | None = None,
        couples_to: Sequence[Mapping[str, complex]] | None = None,
        coupling: DriveLike = 1.0,
        shift: DriveLike = 0.0,
    ) -> None:
        copied = dict(band) if isinstance(band, Mapping) else band
        self.band, flavours = renamed_scalars(copied, flavours)
        self._blocks = matrix_blocks(self.band, flavours)
        flavours = [name for block in self._blocks for name in block] or flavours
        self.flavours = None if flavours is None else checks.flavour_names(flavours)
        if isinstance(self.band, dict) and not self._blocks:
            if any(isinstance(key, tuple) for key in self.band):
                raise ValueError(f"band has a pair of flavours as a key, but {MIXING_BATH}")
            self.flavours = self.flavours or checks.flavour_names(self.band)
            if missing := [name for name in self.flavours if name not in self.band]:
                raise ValueError(f"flavours lists {missing}, for which band has no entry")
        bands: list[Any] = list(self.band.values()) if isinstance(self.band, dict) else [self.band]
        self.couples_to = (
            None if couples_to is None else _shared_modes(couples_to, self.band, flavours)
        )
        if self.couples_to:
            self.flavours = tuple(dict.fromkeys(name for each in self.couples_to for name in each))
        if isinstance(band, Ferromagnet | Superconductor):
            self.flavours = self.flavours or ("up", "down")
            bands = _bands_of_order(band, self.flavours, mu, occupation)
        for each in bands:
            if np.ndim(each) == 2:
                raise ValueError(f"band is a matrix, but {MIXING_BATH}")
            if not (self._blocks and is_matrix(each)):
                check_band("band", each)
        self._fitted = [each for each in bands if isinstance(each, Matsubara)]
        for each in self._fitted:
            each._check_beta(None if beta is None else checks.real("beta", beta, infinite=True))
        self._filling = _filling(beta, mu, occupation, bands)
        self._coupling, self._shift = Drive("coupling", coupling, complex), Drive("shift", shift)

    @property
    def beta(self) -> float | None:
        return getattr(self._filling, "beta", None)

    @property
    def mu(self) -> float | None:
        return getattr(self._filling, "mu", None)

    def __repr__(self) -> str:
        parts = [repr(self.band)]
        parts.append("occupation=..." if self.mu is None else f"beta={self.beta:g}, mu={self.mu:g}")
        if self.couples_to:
            parts.append(f"couples_to={self.couples_to}")
        elif self._blocks:
            parts.append(f"flavours={list(self._blocks)}")
        elif self.flavours and not isinstance(self.band, dict):
            parts.append(f"flavours={list(self.flavours)}")
        if not (self._coupling.equals(1) and self._shift.equals(0)):
            parts.append(f"coupling={self._coupling}, shift={self._shift}")
        return f"Lead({', '.join(parts)})"


def _shared_modes(couples_to: Any, band: Any, flavours: Any) -> list[dict[str, complex]]:
    """Check `couples_to`, and return its channels as a list of amplitudes by flavour."""
    if flavours is not None:
        raise ValueError("couples_to takes the place of flavours: give only one of them")
    if isinstance(band, dict | Ferromagnet | Superconductor):
        raise ValueError("couples_to goes with a plain band: give each band a Lead of its own")
    listed = [couples_to] if isinstance(couples_to, Mapping) else couples_to
    are_dicts = isinstance(listed, Sequence) and all(isinstance(x, Mapping) for x in listed)
    if not (are_dicts and listed):
        raise TypeError(
            "couples_to must be a list of channels such as [{'a': 1, 'b': 1j}], "
            f"got {couples_to!r:.80}"
        )
    channels = []
    for each in listed:
        amplitudes = checks.finite_array("couples_to", list(each.values()), complex)
        if amplitudes.ndim != 1 or not amplitudes.any():
            raise ValueError(f"couples_to needs numbers, not all zero, in a channel; got {each!r}")
        values = np.real_if_close(amplitudes).tolist()
        channels.append(dict(zip(checks.flavour_names(each), values)))
    return channels


def _bands_of_order(
    order: Ferromagnet | Superconductor, flavours: Sequence[str], mu: Any, occupation: Any
) -> list[BandShape]:
    """Check the arguments that go with a magnet or a superconductor, and return its bands."""
    if len(flavours) != 2:
        raise ValueError(
            f"flavours must be the pair (up, down) that a {type(order).__name__} acts on, got "
            f"{list(flavours)}: give each orbital a Lead of its own"
        )
    if isinstance(order, Ferromagnet):
        return [order.majority_band, order.minority_band]
    if mu is not None:
        raise ValueError(
            "A Superconductor takes no mu: give its voltage as shift=, under which its phase runs"
        )
    if occupation is not None:
        raise ValueError("A Superconductor takes no occupation: give its temperature as beta=")
    return [order.band]


def _filling(
    beta: float | None, mu: float | None, occupation: Any, bands: list[BandShape]
) -> Filling:
    if occupation is not None:
        if beta is not None or mu is not None:
            raise ValueError("Give either occupation, or beta and mu, not both")
        return SampledFilling.of(occupation, bands)
    if beta is None:
        raise TypeError("A Lead needs beta= (np.inf for zero temperature) or occupation=")
    beta = checks.non_negative("beta", beta, infinite=True)
    return Fermi(beta, 0.0 if mu is None else checks.real("mu", mu))


def reservoir_of(lead: Lead, flavour: str | None) -> Reservoir | None:
    """What a plain `lead` offers to `flavour`; None if it does not serve it."""
    if flavour is not None and lead.flavours is not None and flavour not in lead.flavours:
        return None
    band: Any = lead.band
    if isinstance(band, dict):
        if flavour is None:
            raise ValueError(
                f"This lead has a band for each flavour: pass flavour=, one of {list(band)}"
            )
        band = band[flavour]
    # Driving is relative to the constant coupling, which therefore must not vanish.
    coupling = complex(lead._coupling.value) if lead._coupling.is_constant else 0.0
    shift = float(lead._shift.value) if lead._shift.is_constant else 0.0
    return Reservoir(band.about(lead.mu or 0.0), lead._filling, coupling or 1.0, shift)


def is_plain(lead: Lead) -> bool:
    """Whether it gives each flavour a bath of its own."""
    is_ordered = isinstance(lead.band, Ferromagnet | Superconductor)
    return not (lead.couples_to or lead._blocks or is_ordered)


def blocks_of(lead: Lead) -> dict[tuple[str, ...], Matsubara]:
    """The lead's Matsubara matrices, by the flavours of their rows."""
    return lead._blocks


def fits_in(lead: Lead) -> tuple[Fit, ...]:
    """The lead's fits to Matsubara data, each weighted as its strongest channel is coupled."""
    norms = (sum(abs(x) ** 2 for x in each.values()) for each in lead.couples_to or ())
    weight = max(norms, default=1)
    weight = float(weight * abs(lead._coupling.value) ** 2)
    fits = (fit for band in dict.fromkeys(lead._fitted) for fit in band._fits)
    return tuple(fit if weight == 1 else replace(fit, weight=weight) for fit in fits)


def is_fitted(lead: Lead) -> bool:
    """Whether it is known only on the imaginary axis."""
    return bool(lead._fitted)


def stand_in(lead: Lead, bands: dict[str, BandShape], *, paired: bool = False) -> Lead:
    """A plain lead with these bands. If `paired`, its frame takes over the phases of the drive."""
    plain = copy.copy(lead)
    plain.band, plain.flavours, plain.couples_to, plain._blocks = bands, tuple(bands), None, {}
    if paired:
        g = lead._coupling.value
        size = (lambda t: abs(g(t))) if callable(g) else abs(g)
        plain._coupling = Drive("coupling", size, complex)
        plain._shift = Drive("shift", 0.0)
    return plain


def shifted(lead: Lead, amount: float) -> Lead:
    """Return the lead moved as a whole. Its shift must be constant, unless `amount` is zero."""
    if not amount:
        return lead
    moved = copy.copy(lead)
    moved._shift = Drive("shift", lead._shift.value + amount)
    return moved


def with_filling(lead: Lead, filling: Fermi) -> Lead:
    moved = copy.copy(lead)
    moved._filling = filling
    return moved


def with_mu(lead: Lead, mu: float) -> Lead:
    return with_filling(lead, replace(thermal(lead._filling), mu=mu))


def is_switched_off(lead: Lead) -> bool:
    return lead._coupling.equals(0)


def drives_of(lead: Lead) -> tuple[Drive, Drive]:
    return lead._coupling, lead._shift


def is_stationary(lead: Lead) -> bool:
    return lead._coupling.is_constant and lead._shift.is_constant


@dataclass(frozen=True, eq=False)
class Driving:
    """Coupling and shift relative to the reservoirs' own, as (step, lead) and (time, lead)."""

    coupling: Array
    shift: Array
    coupling_at_times: Array
    shift_at_times: Array

    def first(self, steps: int) -> "Driving":
        at_times = self.coupling_at_times[: steps + 1], self.shift_at_times[: steps + 1]
        return Driving(self.coupling[:steps], self.shift[:steps], *at_times)

    @property
    def strength(self) -> float:
        """The largest factor on any gamma."""
        return float(abs(self.coupling).max() ** 2)

    @classmethod
    def of(
        cls,
        leads: Sequence[Lead | Reservoir | None],
        reservoirs: Sequence[Reservoir | None],
        grid: Grid,
    ) -> "Driving | None":
        """Sample the drives of these leads; None if each stays as its reservoir is."""
        couplings, shifts = zip(*map(_drives, leads))
        base = [(r.coupling, r.shift) if r else (1.0, 0.0) for r in reservoirs]
        listed = zip(couplings, shifts, reservoirs, base)
        if all(r is None or (x.equals(g) and y.equals(v)) for x, y, r, (g, v) in listed):
            return None
        base_couplings, base_shifts = (np.array(column) for column in zip(*base))
        return cls(
            np.transpose([drive.on_steps(grid) for drive in couplings]) / base_couplings,
            np.transpose([drive.on_steps(grid) for drive in shifts]) - base_shifts,
            np.transpose([drive.on_times(grid) for drive in couplings]) / base_couplings,
            np.transpose([drive.on_times(grid) for drive in shifts]) - base_shifts,
        )


def _drives(lead: Lead | Reservoir | None) -> tuple[Drive, Drive]:
    if isinstance(lead, Lead):
        return drives_of(lead)
    coupling, shift = (lead.coupling, lead.shift) if lead else (1.0, 0.0)
    return Drive("coupling", coupling, complex), Drive("shift", shift)
