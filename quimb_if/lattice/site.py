"""One correlated site: its interaction, its impurity problem, and the symmetries of that.

A site's surroundings are its *Weiss field* h + Delta(z) = z - G_0^-1, as (z, flavour, flavour).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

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

    def of_function(self, values: Array) -> Array:
        """The image of a Weiss field or a self-energy, counted from half filling."""
        values = values[..., self.order, :][..., self.order]
        return -values.conj() if self.holes else values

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
        return mean_field(self.hamiltonian, rho, self._d)

    @cached_property
    def relabellings(self) -> list[Relabelling]:
        """All that leave the Hamiltonian as it is, once it is counted from half filling."""
        count, shift = len(self._d), np.diagonal(self.centre).mean()
        centred = self.hamiltonian - self.operator(shift * np.eye(count))
        every = (Relabelling(list(x), y) for x, y in product(permutations(range(count)), (0, 1)))
        noise = 1e-12 * abs(self.hamiltonian).max()
        return [x for x in every if abs(x.of_operator(centred) - centred).max() <= noise]

    @cached_property
    def centre(self) -> Array:
        """The mean level at half filling, as a multiple of the identity."""
        levels = self.mean_field(0.5)
        return np.trace(levels).real / len(levels) * np.eye(len(levels))

    def posed(self, levels: Array, omega: Array, delta: Array) -> tuple[Impurity, Lead]:
        """The arguments of `equilibrium`, with a fit for each distinct block of Delta."""
        impurity = with_hamiltonian(self.impurity, self.hamiltonian + self.operator(levels))
        families, names = families_of(delta, 0.0), np.array(impurity.flavours)
        bands: dict[tuple[str, ...], Matsubara] = {}
        for mine in (np.flatnonzero(families == x) for x in np.unique(families)):
            if (block := delta[:, mine[:, None], mine]).any():
                alike = (x for x in bands.values() if _are_equal(x.delta, block))
                bands[tuple(names[mine].tolist())] = next(alike, None) or Matsubara(omega, block)
        return impurity, Lead(bands, beta=np.pi / omega[0], flavours=list(bands))


def _are_equal(first: Array, second: Array) -> bool:
    return first.size == second.size and np.allclose(first.ravel(), second.ravel(), 1e-10, 0)


class Symmetry:
    """How the impurity problems of some sites map onto each other, and onto themselves.

    A solver keeps these only within its error, and a loop would amplify what it breaks.
    """

    def __init__(self, site: Site, weiss: Array, scale: float) -> None:
        """`weiss` has the Weiss field of each site, and `scale` is the width of their bands."""
        centred, noise = weiss + site.centre, ROUNDING * scale
        self.links: list[tuple[int, list[Relabelling]]] = []  # for each site: from where, and how
        for k, ours in enumerate(centred):
            for source in (*self.sources, k):
                theirs = centred[source]
                maps = [x for x in site.relabellings if _near(x.of_function(theirs), ours, noise)]
                if maps:
                    self.links.append((source, maps))
                    break

    @property
    def sources(self) -> list[int]:
        """The sites that must be solved."""
        return sorted({source for source, _ in self.links})

    def imposed(self, values: Sequence[Array] | dict[int, Array], centre: Array = 0.0) -> Array:
        """A function on all sites, from its values on the sources. It is symmetric about `centre`."""
        images = ([x.of_function(values[k] - centre) for x in maps] for k, maps in self.links)
        return np.array([np.mean(each, axis=0) for each in images]) + centre


def _near(first: Array, second: Array, noise: float) -> bool:
    return bool(abs(first - second).max() <= noise)
