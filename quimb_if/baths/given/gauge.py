"""The gauge in which an influence functional, or a state on its bond, truncates well.

The plain norm of the MPS counts histories in which the impurity hardly ever exchanges a
particle. Weighting each exchange brings it closer to the histories that really occur. quimb
does the sweeps, on chains of (left, right, physical) symmray arrays.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor, TensorNetwork, tensor_canonize_bond, tensor_network_1d_compress

from ...common import Array, require_memory, warn
from ...tensors.splitting import Cut, Truncation, discarded
from ...tensors.symmetric import (
    Symmetric,
    charges_of,
    index_of,
    on_own_backend,
    oriented,
    symmetry_name,
    to_plain,
)
from ..influence import TRANSFER, Bond, Influence, StoredInfluence, StoredSite, wrapped

_WEIGHTS = 2.0 ** np.bitwise_count(np.bitwise_xor.outer(np.arange(4), np.arange(4))).ravel()
_CHARGES = range(-10, 11)  # more than any bond that fits in memory carries
_ODD_LIMIT = 1e-3
_DUALS = False, True, False  # the physical index adds its charge to the bond

Chain = list[Tensor]


def _chain(arrays: Iterable[Any]) -> Chain:
    return [Tensor(x, (f"b{m}", f"b{m + 1}", f"p{m}"), f"I{m}") for m, x in enumerate(arrays)]


def _array(blocks: dict[tuple[int, int, int], Array], modulus: int) -> Symmetric:
    return sr.AbelianArray.from_blocks(blocks, _DUALS, 0, symmetry_name(modulus))


@on_own_backend
def _swept(chain: Chain, method: str, cut: Truncation, **options: Any) -> tuple[Chain, list[Cut]]:
    """Compress a chain, which uses it up. The scale is dropped, or a long chain would overflow."""
    log: list[Cut] = []
    tags, tn = [f"I{m}" for m in range(len(chain))], TensorNetwork(chain, virtual=True)
    if len(tags) > 1:
        chain.clear()
        options |= {"compress_opts": cut.options(log), "equalize_norms": 1.0, "optimize": "greedy"}
        tensor_network_1d_compress(tn, method=method, site_tags=tags, inplace=True, **options)
    found = [tn[tag] for tag in tags]
    bonds = ["b0", *(next(iter(a.bonds(b))) for a, b in zip(found, found[1:])), f"b{len(tags)}"]
    arrays = (t.transpose(*bonds[m : m + 2], f"p{m}").data for m, t in enumerate(found))
    return _chain(oriented(array, _DUALS) for array in arrays), log


def _weighted(influence: Influence, power: int) -> Chain:
    """The functional as a chain, with each exchange weighted by `_WEIGHTS ** power`."""
    bond = influence.widest_bond
    entries = 20.0 * influence.steps * sum(size**2 for _, size in bond.sizes)
    job = f"One tensor for each of {influence.steps} steps at bond {len(bond)}"
    require_memory(entries, job, "Build the functional with fewer steps or a smaller max_bond")

    @lru_cache(1)
    def array(m: int) -> Symmetric:
        left = influence.bond(m).charges if m else np.zeros(1, int)
        right = influence.bond(m + 1).charges if m + 1 < influence.steps else np.zeros(1, int)
        dense, transfer = influence.dense(m) * _WEIGHTS**power, wrapped(TRANSFER, bond.modulus)
        blocks = {
            (q, after, added): dense[np.ix_(left == q, right == after, transfer == added)]
            for q in index_of(left).charges
            for added in index_of(transfer).charges
            if (after := wrapped(q + added, bond.modulus)) in right
        }
        return _array(blocks, bond.modulus)

    return _chain(array(influence.first_alike(m)) for m in range(influence.steps))


def stored_sites(
    arrays: list[Symmetric], dense: Callable[..., Array], modulus: int = 0
) -> list[StoredSite]:
    """Use up arrays to make sites. `dense` makes one dense, given the charges of its bonds."""
    sites: list[StoredSite] = []
    right = Bond(((0, 1),), modulus)
    while arrays:
        array = arrays.pop()
        live = {key: x for key, x in array.blocks.items() if key[1] in right.charges}
        if not live:
            raise ValueError("Truncation left nothing of the influence functional: raise max_bond")
        array = array.copy_with(blocks=live).sync_charges()
        left = Bond.of(charges_of(array.indices[0]), modulus)
        sites.append(StoredSite.from_dense(dense(array, left.charges, right.charges), left, right))
        right = left
    return sites[::-1]


def _unweighted(chain: Chain, like: Influence | None, lost: float, modulus: int) -> StoredInfluence:
    def dense(array: Symmetric, left: Array, right: Array) -> Array:
        return to_plain(array, (left, right, wrapped(TRANSFER, modulus))) / _WEIGHTS

    arrays = [tensor.data for tensor in chain]
    chain.clear()
    sites = stored_sites(arrays, dense, modulus)
    if like is None:
        return StoredInfluence(sites)
    return StoredInfluence(sites, like.leads, like.discarded_weight + lost, like.circuit_depth)


def compressed(influence: Influence, truncation: Truncation) -> StoredInfluence:
    chain, log = _swept(_weighted(influence, 1), "direct", truncation)
    return _unweighted(chain, influence, discarded(log), influence.widest_bond.modulus)


def entanglement(influence: Influence) -> Array:
    """The entropy in bits across each inner bond, in the plain norm."""
    log = _swept(_weighted(influence, 0), "direct", Truncation(None, 1e-14))[1]
    weights = [cut.values**2 / (cut.values**2).sum() for cut in reversed(log)]
    return np.array([-each @ np.log2(each) for each in weights])


@on_own_backend
def with_charges(
    arrays: list[Array], like: Influence | None, precision: float, strict: bool
) -> StoredInfluence:
    """Find the charges in (left, right, physical) arrays, or else their parities."""
    dense = _chain(array * (_WEIGHTS / (abs(array).max() or 1.0)) for array in arrays)
    for later, earlier in zip(dense[:0:-1], dense[-2::-1]):
        tensor_canonize_bond(later, earlier)
        earlier.modify(data=earlier.data / (earlier.norm() or 1.0))
    if not dense[0].data.any():
        raise ValueError("This influence functional is zero: compress with quimb_if.compress")
    # Twice the bond leaves room to see what breaks the symmetry.
    cut = Truncation(2 * max(len(tensor.data) for tensor in dense) + 2, precision)
    for modulus in (0, 2):
        sites = (_counted(t.data, _CHARGES if m else [0], modulus) for m, t in enumerate(dense))
        counted = _chain(sites)
        chain, log = _swept(counted, "zipup", cut, canonize=False, sweep_reverse=True)
        last = chain[-1].data
        charged = sum(np.linalg.norm(x) ** 2 for key, x in last.blocks.items() if key[1])
        broken = np.sqrt(charged / last.norm() ** 2 + discarded(log))
        if broken < np.sqrt(precision) / 3:
            break
    else:
        message = f"A share of {broken:.1g} of this influence functional changes the fermion parity"
        if strict or broken > _ODD_LIMIT:
            raise ValueError(f"{message}, which no lead does: edit it with even operators only")
        warn(f"{message}, and is left out")
    chain[-1].modify(data=last.select_charge(1, 0))
    chain = _swept(chain, "direct", Truncation(None, precision), canonize=False)[0]
    return _unweighted(chain, like, 0.0, modulus)


def _counted(array: Array, charges: Iterable[int], modulus: int) -> Symmetric:
    """A site with one copy of its bond for each charge that may have flowed into it."""
    transfer = wrapped(TRANSFER, modulus)
    parts = {added: array[..., transfer == added] for added in index_of(transfer).charges}
    lefts = {wrapped(charge, modulus) for charge in charges}
    blocks = {(q, wrapped(q + k, modulus), k): x for q in lefts for k, x in parts.items()}
    return _array(blocks, modulus)
