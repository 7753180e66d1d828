"""Between plain arrays and symmray's. A leg is given by the charge of each of its states."""

from collections.abc import Sequence
from typing import Any

import autoray
import numpy as np
import symmray as sr
from quimb.tensor import contract_backend

from ..common import Array

Symmetric = Any  # an array of symmray
# Where a piece lies on one leg: its charge, and its places among the states of that charge.
BlockPlace = tuple[int, Array]

# A decorator. A backend that the user has set for quimb would not know symmray's arrays.
on_own_backend = contract_backend(None)


def to_numpy(array: Array) -> Array:
    """Convert any array to numpy's, once torch has resolved any lazy conjugation."""
    return autoray.to_numpy(array.resolve_conj() if hasattr(array, "resolve_conj") else array)


def symmetry_name(modulus: int) -> str:
    return f"Z{modulus}" if modulus else "U1"


def index_of(charges: Array, dual: bool = False) -> sr.BlockIndex:
    found, sizes = np.unique(charges, return_counts=True)
    return sr.BlockIndex(dict(zip(found.tolist(), sizes.tolist())), dual)


def ranks(charges: Array) -> Array:
    """The place of each state among those of its charge."""
    order, places = np.argsort(charges, kind="stable"), np.empty(len(charges), int)
    places[order] = np.arange(len(order)) - np.searchsorted(charges[order], charges[order])
    return places


def from_entries(
    where: Sequence[Array], values: Array, legs: Sequence[Array], inputs: int, modulus: int
) -> Symmetric:
    """A fermionic array from its nonzero entries. The last `inputs` legs are dual."""
    indices = [index_of(leg, k >= len(legs) - inputs) for k, leg in enumerate(legs)]
    sectors = np.transpose([leg[at] for leg, at in zip(legs, where)])
    offsets = np.array([ranks(leg)[at] for leg, at in zip(legs, where)])
    order = np.lexsort(sectors.T)
    blocks = {}
    starts = np.flatnonzero(np.diff(sectors[order], axis=0, prepend=-1).any(axis=1))
    for mine in np.split(order, starts)[1:]:
        sector = tuple(sectors[mine[0]].tolist())
        blocks[sector] = np.zeros([ix.size_of(q) for ix, q in zip(indices, sector)], complex)
        np.add.at(blocks[sector], tuple(offsets[:, mine]), values[mine])
    return sr.FermionicArray(indices, 0, blocks, symmetry=symmetry_name(modulus))


def from_pieces(
    pieces: Sequence[tuple[Sequence[BlockPlace], Array]],
    indices: Sequence[sr.BlockIndex],
    modulus: int,
) -> Symmetric:
    """A fermionic array from dense pieces of its blocks."""
    blocks: dict[tuple[int, ...], Array] = {}
    for places, piece in pieces:
        sector, offsets = zip(*places)
        if sector not in blocks:
            blocks[sector] = np.zeros([ix.size_of(q) for ix, q in zip(indices, sector)], complex)
        blocks[sector][np.ix_(*offsets)] = piece
    return sr.FermionicArray(indices, 0, blocks, symmetry=symmetry_name(modulus))


def direct_sum(first: Symmetric, second: Symmetric, axes: Sequence[int]) -> Symmetric:
    """The direct sum on `axes`, where `second` follows `first`. All other legs are shared."""
    indices = []
    for axis, (ours, theirs) in enumerate(zip(first.indices, second.indices)):
        assert ours.dual == theirs.dual or not any({*ours.charges, *theirs.charges})
        sizes = theirs.chargemap | ours.chargemap
        if axis in axes:
            sizes = {q: ours.chargemap.get(q, 0) + theirs.chargemap.get(q, 0) for q in sizes}
        indices.append(ours if sizes == ours.chargemap else sr.BlockIndex(sizes, ours.dual))
    blocks: dict[tuple[int, ...], Array] = {}
    for is_second, array in enumerate((first, second)):
        for sector, block in array.phase_sync().blocks.items():
            if sector not in blocks:
                shape = [index.size_of(q) for index, q in zip(indices, sector)]
                blocks[sector] = np.zeros(shape, to_numpy(block).dtype)
            place = tuple(slice(-n, None) if is_second else slice(n) for n in block.shape)
            blocks[sector][place] = to_numpy(block)
    return first.copy_with(indices=tuple(indices), blocks=blocks, phases={})


def to_plain(array: Symmetric, legs: Sequence[Array]) -> Array:
    """The numpy array whose states have the charges `legs`, in that order."""
    plain = np.zeros([len(leg) for leg in legs], complex)
    pairs = zip(legs, array.indices)
    members = [{q: np.flatnonzero(leg == q) for q in ix.charges} for leg, ix in pairs]
    for sector, block in (array.phase_sync() if array.fermionic else array).blocks.items():
        plain[np.ix_(*(each[q] for each, q in zip(members, sector)))] = to_numpy(block)
    return plain


def to_entries(array: Symmetric, legs: Sequence[Array]) -> tuple[Array, Array]:
    """The places in `to_plain`, as (leg, entry), and the values of all that its blocks hold."""
    by_shape: dict[tuple[int, ...], list[tuple[Any, Array]]] = {}
    for sector, block in array.phase_sync().blocks.items():
        by_shape.setdefault(tuple(block.shape), []).append((sector, to_numpy(block)))
    orders, places, values = [np.argsort(leg, kind="stable") for leg in legs], [], []
    for shape, found in by_shape.items():
        sectors, blocks = map(np.array, zip(*found))
        offsets = np.indices(shape).reshape(len(shape), -1)
        firsts = (leg[order].searchsorted(q) for leg, order, q in zip(legs, orders, sectors.T))
        places.append([x[k[:, None] + n].ravel() for x, k, n in zip(orders, firsts, offsets)])
        values.append(blocks.ravel())
    return np.hstack(places), np.concatenate(values)


def charges_of(index: sr.BlockIndex) -> Array:
    return np.repeat(list(index.charges), list(index.sizes))


def converted(array: Symmetric, convert: Any) -> Symmetric:
    return array.copy_with(blocks={key: convert(block) for key, block in array.blocks.items()})


def oriented(array: Symmetric, duals: Sequence[bool]) -> Symmetric:
    """The same bosonic array with these duals. A split may turn a bond around, with its charges."""
    turned, sign = [ours != theirs for ours, theirs in zip(array.duals, duals)], array.symmetry.sign
    blocks = {tuple(map(sign, key, turned)): block for key, block in array.blocks.items()}
    return type(array).from_blocks(blocks, duals, 0, array.symmetry)
