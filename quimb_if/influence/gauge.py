"""The gauge in which an influence functional, or a state on its bond, truncates well.

The plain norm of the MPS counts histories in which the impurity hardly ever exchanges a
particle. Weighting each exchange brings it closer to the histories that really occur.
"""

from collections.abc import Callable

import numpy as np

from ..common.checks import Array
from ..common.memory import require_memory
from . import blocks
from .blocks import Blocks, Truncation
from .sites import PHYSICAL_BY_CHARGE
from .track import StoredTrack, Track, stored_sites

_CHANGES = np.bitwise_count(np.bitwise_xor.outer(np.arange(4), np.arange(4))).ravel()
_WEIGHTS = 2.0**_CHANGES


def _weighted(site: Blocks, power: int) -> Blocks:
    return {
        (charge, transfer): block * _WEIGHTS[PHYSICAL_BY_CHARGE[transfer], None] ** power
        for (charge, transfer), block in site.items()
    }


def _right_canonical(track: Track, power: int) -> list[Blocks]:
    sizes = np.array([size for _, size in track.widest_bond.sizes], float)
    require_memory(
        20 * track.steps * (sizes**2).sum(),
        f"One tensor for each of {track.steps} steps at bond {len(track.widest_bond)}",
        "Build the influence functional with fewer steps or a smaller max_bond",
    )
    chain = [_weighted(track.capped_site(m).to_blocks(), power) for m in range(track.steps)]
    blocks.right_canonicalise(chain, len(chain) - 1)
    return chain


def _unweighted(chain: list[Blocks], like: Track, discarded: float) -> StoredTrack:
    blocks.right_canonicalise(chain, len(chain) - 1)
    for m, site in enumerate(chain):
        chain[m] = _weighted(site, -1)
    return StoredTrack(
        stored_sites(chain),
        leads=like.leads,
        discarded_weight=like.discarded_weight + discarded,
        circuit_depth=getattr(like, "circuit_depth", None),
    )


def compressed(track: Track, truncation: Truncation) -> StoredTrack:
    chain, discarded = _right_canonical(track, 1), 0.0
    for m in range(len(chain) - 1):
        chain[m], rests, lost = blocks.left_isometry(chain[m], truncation=truncation)
        chain[m + 1] = blocks.times_left(blocks.normalised(rests), chain[m + 1])
        discarded += lost
    return _unweighted(chain, track, discarded)


def entanglement(track: Track) -> Array:
    """The entropy in bits across each inner bond, in the plain norm."""
    chain, entropies = _right_canonical(track, 0), []
    for m in range(len(chain) - 1):
        chain[m], rests, _ = blocks.left_isometry(chain[m], truncation=Truncation(None, 1e-14))
        rests = blocks.normalised(rests)
        chain[m + 1] = blocks.times_left(rests, chain[m + 1])
        weights = np.concatenate([(abs(rest) ** 2).sum(axis=1) for rest in rests.values()])
        weights /= weights.sum()
        entropies.append(-weights @ np.log2(weights))
    return np.array(entropies)


def reblocked(dense_site: Callable[[int], Array], like: Track, precision: float) -> StoredTrack:
    """Find the charges again in (left, right, physical) arrays that quimb has mixed."""

    def weighted(step: int) -> Array:
        return (dense_site(step) * _WEIGHTS).transpose(0, 2, 1)

    # futures[m] measures each state of bond m by what it does at later steps.
    futures = [np.ones((1, 1), complex)]
    for m in range(like.steps - 1, 0, -1):
        onward = np.tensordot(weighted(m), futures[-1], 1)
        future = blocks.qr(onward.reshape(len(onward), -1).T)[1].T
        futures.append(future / (abs(future).max() or 1.0))
    futures.reverse()

    chain: list[Blocks] = []
    carried = {0: np.ones((1, 1), complex)}
    for m, future in enumerate(futures):
        array = weighted(m)
        site = {
            (charge, transfer): np.tensordot(matrix, array[:, physical], 1)
            for charge, matrix in carried.items()
            for transfer, physical in PHYSICAL_BY_CHARGE.items()
        }
        if m == like.steps - 1:
            chain.append({key: block for key, block in site.items() if sum(key) == 0})
            break
        # A cut through a degenerate pair spreads a state over two charges: leave room for it.
        truncation = Truncation(2 * len(future), precision)
        measured = {key: np.tensordot(block, future, 1) for key, block in site.items()}
        isometry, _, _ = blocks.left_isometry(measured, truncation=truncation)
        if not isometry:
            raise ValueError("This influence functional is zero: compress with quimb_if.compress")
        carried = {}
        for key, block in isometry.items():
            part = np.tensordot(block.conj(), site[key], ((0, 1), (0, 1)))
            carried[sum(key)] = carried.get(sum(key), 0) + part
        carried = blocks.normalised(carried)
        chain.append(isometry)
    return _unweighted(chain, like, 0.0)
