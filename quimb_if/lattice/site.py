"""One correlated site: its interaction, its impurity problem, and the symmetries of that.

A site's surroundings are its *Weiss field* h + Delta(z) = z - G_0^-1, as (z, flavour, flavour).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from ..common import Array
from ..impurity.frames import mean_field, nambu
from ..impurity.model import Impurity, with_hamiltonian
from ..impurity.operators import occupations
from ..leads.blocks import families_of
from ..leads.lead import Lead
from ..leads.matsubara import Matsubara
from .bands import ROUNDING


class Relabelling(NamedTuple):
    """Flavour f takes the part of flavour `order[f]`, or with `holes` that of its hole."""

    order: list[int]
    holes: bool

    def of_function(self, values: Array, is_real: bool = False) -> Array:
        """The image of a Weiss field or a self-energy, counted from half filling.

        If the frequencies are real, they must lie symmetrically about zero.
        """
        values = values[..., self.order, :][..., self.order]
        return -values[:: -1 if is_real else 1].conj() if self.holes else values

    def of_operator(self, matrix: Array) -> Array:
        count, order = len(self.order), np.array(self.order)
        filled, states = occupations(count, len(matrix)), np.arange(len(matrix))
        crossings = ((filled @ np.triu(order[:, None] > order)) * filled).sum(axis=1)
        signs = (-1) ** (crossings + self.holes * filled @ order)
        theirs = (states >> count << count) + (filled ^ self.holes) @ 2**order
        return matrix[np.ix_(theirs, theirs)] * signs * signs[:, None]


@dataclass(frozen=True, eq=False)
class Site:
    """An impurity, to whose Hamiltonian the surroundings add their levels."""

    impurity: Impurity

    @cached_property
    def hamiltonian(self) -> Array:
        return np.asarray(self.impurity.hamiltonian())

    @cached_property
    def _d(self) -> Array:
        count = len(self.impurity.flavours)
        return nambu(count, np.eye(count, 2 * count), len(self.hamiltonian))

    def operator(self, matrix: Array) -> Array:
        """The sum of matrix[a, b] d_a^+ d_b."""
        return (self._d.mT @ np.tensordot(matrix, self._d, 1)).sum(axis=0)

    def mean_field(self, share: float) -> Array:
        """Its one-particle terms, with Hartree's for this share of a particle in each flavour."""
        filled = occupations(len(self._d))
        rho, size = np.zeros(self.hamiltonian.shape), len(filled)
        rho[:size, :size] = np.diag(np.where(filled, share, 1 - share).prod(axis=1))
        return self.mean_field_in(rho)

    def mean_field_in(self, rho: Array) -> Array:
        return mean_field(self.hamiltonian, rho, self._d)

    def occupations(self, rho: Array) -> Array:
        """The matrix of <d_a^+ d_b>."""
        return np.einsum("aij,bij->ab", self._d, self._d @ rho)

    @cached_property
    def relabellings(self) -> list[Relabelling]:
        """All that leave the Hamiltonian as it is, once it is counted from half filling."""
        centred = self.hamiltonian - self.operator(self.centre)
        orders = permutations(range(len(self._d)))
        every = (Relabelling(list(x), holes) for x, holes in product(orders, (False, True)))
        noise = 1e-12 * abs(self.hamiltonian).max()
        return [x for x in every if abs(x.of_operator(centred) - centred).max() <= noise]

    @cached_property
    def centre(self) -> Array:
        """The mean level at half filling, as a multiple of the identity."""
        levels = self.mean_field(0.5)
        return np.trace(levels).real / len(levels) * np.eye(len(levels))


class Symmetry:
    """How the impurity problems of some sites map onto each other, and onto themselves.

    A solver keeps these only within its error, and a loop would amplify what it breaks.
    """

    def __init__(self, site: Site, levels: Array, delta: Array, scale: float) -> None:
        """The arrays list all sites. `scale` is about the width of their bands."""
        centred, noise = levels[:, None] + delta + site.centre, ROUNDING * scale
        self.links: list[tuple[int, list[Relabelling]]] = []  # for each site: from where, and how
        for k, ours in enumerate(centred):
            for source in (*self.sources, k):
                images = ((x, x.of_function(centred[source])) for x in site.relabellings)
                if maps := [x for x, image in images if abs(image - ours).max() <= noise]:
                    self.links.append((source, maps))
                    break
        # Rounding must not tie flavours together, since a bath that they share costs far more.
        levels = levels * ((abs(levels) > noise) | np.eye(len(site.centre), dtype=bool))
        delta = delta * (abs(delta).max(axis=1, keepdims=True) > ROUNDING * abs(delta).max())
        levels = levels if abs(levels.imag).max() > noise else levels.real
        self.site, self.delta = site, self.imposed(delta)
        self.levels = self.imposed(levels, -site.centre)

    @property
    def sources(self) -> list[int]:
        """The sites that must be solved."""
        return sorted({source for source, _ in self.links})

    def imposed(self, values: Any, centre: Array = 0.0, is_real: bool = False) -> Array:
        """A function on all sites, from its values on the sources. Holes mirror it at `centre`."""
        images = (
            [x.of_function(values[k] - centre, is_real) for x in maps] for k, maps in self.links
        )
        return np.array([np.mean(each, axis=0) for each in images]) + centre

    def posed(self, k: int, omega: Array) -> tuple[Impurity, Lead]:
        """The arguments of `equilibrium` for one site. Equal blocks of Delta share one fit."""
        delta, names = self.delta[k], np.array(self.site.impurity.flavours)
        families = families_of(delta, 0.0)
        bands: dict[Any, Matsubara] = {}
        for mine in (np.flatnonzero(families == x) for x in np.unique(families)):
            if (block := delta[:, mine[:, None], mine]).any():
                alike = (x for x in bands.values() if _are_equal(x.delta, block))
                bands[tuple(names[mine].tolist())] = next(alike, None) or Matsubara(omega, block)
        lead = Lead(bands, beta=np.pi / omega[0], flavours=list(bands))
        return self.impurity(k), lead

    def impurity(self, k: int) -> Impurity:
        """One site with its levels."""
        site = self.site
        return with_hamiltonian(site.impurity, site.hamiltonian + site.operator(self.levels[k]))


def _are_equal(first: Array, second: Array) -> bool:
    return first.size == second.size and np.allclose(first.ravel(), second.ravel(), 1e-10, 0)
