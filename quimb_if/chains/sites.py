"""The sites of a chain, and its operators as one small matrix on each bond.

Bond k joins the sites k and k + 1. What acts on one site alone is shared by the bonds beside it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, checks, tuned
from ..impurity.operators import occupations
from ..slices import signs
from .operators import LocalOperator, NotLocal, of_chain, term_matrix


@dataclass(frozen=True)
class Sites:
    """So many sites in a row, with one flavour each, or with `spin` two."""

    count: int
    spin: bool

    @property
    def width(self) -> int:
        """The flavours of one site."""
        return 1 + self.spin

    @cached_property
    def flavours(self) -> tuple[str, ...]:
        endings = ("_up", "_down") if self.spin else ("",)
        return tuple(f"{k}{ending}" for k in range(self.count) for ending in endings)

    @property
    def bonds(self) -> int:
        """A single site counts as one bond too."""
        return max(self.count - 1, 1)

    @property
    def dimension(self) -> int:
        """The number of states on a bond."""
        return 2 ** len(self.on_bond(0))

    def on_sites(self, first: int, last: int) -> range:
        """The numbers of the flavours on these sites, as far as the chain reaches."""
        return range(max(first, 0) * self.width, min(last + 1, self.count) * self.width)

    def on_bond(self, bond: int) -> range:
        return self.on_sites(bond, bond + 1)

    def checked(self, name: str, site: Any, count: int | None = None) -> int:
        """The number of a site, or of one of `count` bonds. A negative one counts from the end."""
        count = self.count if count is None else count
        if not -count <= checks.count(name, site, least=-(10**9)) < count:
            raise IndexError(f"{name}={site}, but there are only {count}, counted from 0")
        return int(site) % count

    @cached_property
    def numbers(self) -> Array:
        """The particles on the two sites of a bond, as (site, state)."""
        filled = occupations(2 * self.width, self.dimension)
        return filled.reshape(-1, 2, self.width).sum(axis=2).T

    @cached_property
    def shares(self) -> Array:
        """The share that each bond has of its first and of its second site, as (bond, site)."""
        found = np.full((self.bonds, 2), 0.5)
        found[0, 0], found[-1, 1] = 1.0, 1.0
        return found

    def homes(self, name: str, flavours: Sequence[int]) -> list[tuple[int, float]]:
        """The bonds that hold an operator on these flavours, each with its share."""
        first, last = (x(flavours, default=0) // self.width for x in (min, max))
        if last > first + 1:
            raise NotLocal(
                f"{name} reaches from site {first} to site {last}, but may act only on one site "
                "or on two neighbours"
            )
        bonds = [k for k in range(last - 1, first + 1) if 0 <= k < self.bonds]
        return [(k, 1 / len(bonds)) for k in bonds]

    def spread(self, name: str, operator: Any) -> Array:
        """A sum of terms on neighbours as (bond, row, column)."""
        operator = of_chain(name, operator, len(self.flavours))
        found = np.zeros((self.bonds, self.dimension, self.dimension), complex)
        for term, coefficient in operator.terms.items():
            for k, share in self.homes(f"A term of {name}", [flavour for flavour, _ in term]):
                found[k] += share * coefficient * term_matrix(term, self.on_bond(k))
        return found

    def whole(self, on_bonds: Array) -> Array:
        """The sum of even operators (..., bond, row, column), on the whole Fock space."""
        found: Array = 0j
        for k in range(self.bonds):
            own = self.on_bond(k)
            later, earlier = np.eye(2 ** (len(self.flavours) - own.stop)), np.eye(2**own.start)
            found = found + np.kron(np.kron(later, on_bonds[..., k, :, :]), earlier)
        return found

    def currents(self, hamiltonians: Array) -> Array:
        """The operator of the particles that these terms carry from a bond's first site on."""
        first, second = (np.subtract.outer(x, x) for x in self.numbers)
        return 0.5j * hamiltonians * (first - second) * (first * second != 0)

    def links(self, terms: Array, least: float) -> Array:
        """The rate at which these terms (sample, bond, row, column) entangle each bond's two sites.

        That is the strongest hop, or without any the repulsion. It is lowered so that a cut in
        proportion to it lets a far weaker hop grow too, unless that is below the `least` one.
        """
        size, found = 2**self.width, terms.reshape(-1, self.bonds, *(2**self.width,) * 4)
        for site in ((2, 4), (3, 5)):  # take away all that leaves this site alone
            moved = np.moveaxis(found, site, (-2, -1))
            moved = moved - np.trace(moved, 0, -2, -1)[..., None, None] * np.eye(size) / size
            found = np.moveaxis(moved, (-2, -1), site)
        sizes = abs(found).max(axis=0).reshape(terms.shape[1:])
        sizes *= sizes > max(least, 1e-13 * abs(terms).max())
        hops = (sizes * (1 - np.eye(self.dimension))).reshape(self.bonds, -1)
        weakest = hops.min(axis=1, where=hops > 0, initial=np.inf)
        rates = np.minimum(hops.max(axis=1), tuned.LOOSER * weakest)
        return np.where(rates > 0, rates, sizes.max(axis=(1, 2)))

    def operator(self, flavour: int, matrix: Sequence[int]) -> LocalOperator:
        return LocalOperator([(((flavour, tuple(matrix)),), 1 + 0j)], len(self.flavours))


def reduced(rho: Array, flavours: Sequence[int]) -> Array:
    """Trace all but these flavours out of density matrices on the whole Fock space."""
    count, times = rho.shape[-1].bit_length() - 1, rho.shape[:-2]
    wires = signs.to_wires(rho, count).reshape(-1, *(2, 2) * count)
    for flavour in (f for f in reversed(range(count)) if f not in flavours):
        wires = np.trace(wires, 0, 1 + 2 * flavour, 2 + 2 * flavour)
    return signs.from_wires(wires.reshape(*times, -1), len(flavours))
