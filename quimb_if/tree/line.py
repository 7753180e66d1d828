"""Between a spine and a plain line of numpy arrays, one for each site.

Each array is (left, first leg, right). Their product is the state's entry for those values of the
first legs, in the order of the sites, with every fermionic sign in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ..common import Array
from ..tensors.symmetric import charges_of, from_entries, on_own_backend, to_plain
from .legs import loose
from .state import TreeState
from .tensors import CHARGE_LEG, link, stem


class Line:
    """A state whose other legs are closed by `rows` of charge zero.

    `rows` also has one for each first leg, which closes the sites that a reading leaves out.
    """

    def __init__(self, state: TreeState, rows: Mapping[str, Array]) -> None:
        self.state, self.rows = state, rows
        self.firsts = [group[0] for group in state.groups]
        self.arrays = [self.array(k) for k in range(len(self.firsts))]

    @cached_property
    def links(self) -> list[Array]:
        """The charges of the states on the link before each site, and on that after the last."""
        spine, found = self.state.spine, []
        for k, name in enumerate([CHARGE_LEG, *map(link, range(len(spine)))]):
            sizes: dict[int, int] = {}  # symmray drops a charge at one end once its blocks are gone
            for tensor in (x for x in spine[max(k - 1, 0) : k + 1] if name in x.inds):
                sizes |= tensor.data.indices[tensor.inds.index(name)].chargemap
            found.append(charges_of(sr.BlockIndex(sizes or {0: 1})))
        return found

    @on_own_backend
    def array(self, site: int, spared: str | None = None) -> Array:
        """The array of one site. A leg that is `spared` stays open, after the first leg."""
        state, first = self.state, self.firsts[site]
        tensor = loose(state.spine[site])
        leaves = {x: leaf for x, leaf in state.leaves.items() if stem(x) in tensor.inds}
        for leg in (x for x in (*tensor.inds, *leaves) if x in state.legs and x != first):
            part = leaves.get(leg)
            if leg != spared:
                row = Tensor(self._row(leg), [leg])
                part = row if part is None else row @ part
            tensor = tensor if part is None else part @ tensor
        legs = {link(site - 1) if site else CHARGE_LEG: self.links[site]}
        legs |= {x: state.charges(x) for x in (first, spared) if x}
        legs[link(site)] = right = self.links[site + 1]
        ordered = tensor.transpose(*(ix for ix in legs if ix in tensor.inds))
        plain = to_plain(ordered.data, list(map(legs.__getitem__, ordered.inds)))
        # Only a dual index meets the next one without a sign.
        signs = 1 if ordered.data.duals[-1] else 1 - 2 * (right % 2)
        return plain.reshape(list(map(len, legs.values()))) * signs

    def _row(self, leg: str) -> sr.FermionicArray:
        charges = self.state.charges(leg)
        places = np.flatnonzero(charges == 0)
        row = from_entries([places], self.rows[leg][places], [charges], 1, self.state.modulus)
        return row.copy_with(blocks={(0,): self.state.workspace.cast(row.blocks[0,])})

    @cached_property
    def _closed(self) -> list[Array]:
        return [self.rows[leg] @ array for leg, array in zip(self.firsts, self.arrays)]

    @cached_property
    def _sides(self) -> tuple[list[Array], list[Array]]:
        """All that lies before each link, and all that lies after it."""
        before = accumulate(self._closed, np.matmul, initial=np.ones(len(self.links[0])))
        after = accumulate(self._closed[::-1], lambda x, y: y @ x, initial=np.ones(1))
        return list(before), list(after)[::-1]

    def read(self, arrays: Mapping[int, Array]) -> Array:
        """Put these arrays in the places of their sites, and close the others.

        The axes of the result are those that the arrays have between their two links.
        """
        first, last = min(arrays, default=0), max(arrays, default=-1)
        found = self._sides[0][first]
        for k in range(first, last + 1):
            array = arrays.get(k, self._closed[k])
            found = np.tensordot(found, array @ self._sides[1][k + 1] if k == last else array, 1)
        return found if arrays else found @ self._sides[1][0]


def with_charges(
    arrays: Sequence[Array], charges: Sequence[Array], modulus: int, cutoff: float
) -> tuple[list[Array], list[Array]]:
    """The part of charge zero of a line whose arrays, but for the first, are isometries.

    `charges` has those of each first leg. Returns its arrays, of which all but the last are
    isometries, and the charges of its links.
    """
    carried, links, found = np.ones((1, 1)), [np.zeros(1, int)], []
    for array, own in zip(arrays, charges):
        matrix = np.tensordot(carried, array, 1).reshape(-1, array.shape[-1])
        sums, least = np.add.outer(links[-1], own).ravel() % modulus, cutoff * abs(matrix).max()
        columns, labels = [], []
        for charge in np.unique(sums):
            vectors, values, _ = np.linalg.svd(matrix[sums == charge], full_matrices=False)
            columns.append(np.zeros((len(sums), (values > least).sum()), complex))
            columns[-1][sums == charge] = vectors[:, values > least]
            labels += [charge] * columns[-1].shape[1]
        basis = np.hstack(columns)
        carried = basis.conj().T @ matrix
        found.append(basis.reshape(len(links[-1]), len(own), -1))
        links.append(np.array(labels))
    neutral = carried * (links[-1] == 0)[:, None]
    found[-1], links[-1] = found[-1] @ neutral, links[0]
    return found, links


def _squeezed(tensor: Tensor, inds: set[str]) -> Tensor:
    """Drop any of these indices, each of which has one neutral state."""
    axes = tuple(k for k, ix in enumerate(tensor.inds) if ix in inds)
    return Tensor(tensor.data.squeeze(axes), [ix for ix in tensor.inds if ix not in inds])


def with_line(state: TreeState, arrays: Sequence[Array], links: Sequence[Array]) -> TreeState:
    """Put a line from `with_charges` on the first legs of a `product_state` that lacks them."""
    spine = []
    for k, (tensor, array) in enumerate(zip(state.spine, arrays)):
        first, where = state.groups[k][0], np.nonzero(array)
        inds, legs = [link(k - 1), first, link(k)], [links[k], state.charges(first), links[k + 1]]
        own = Tensor(from_entries(where, array[where], legs, 1, state.modulus), inds)
        own = _squeezed(own, set(inds) - set(tensor.inds))
        has_others = not set(tensor.inds) <= set(inds)
        spine.append(_squeezed(tensor, set(inds)) @ own if has_others else own)
    return replace(state, spine=tuple(spine), centre=len(spine) - 1)
