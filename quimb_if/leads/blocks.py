"""The smallest blocks that one constant rotation can give to a set of Hermitian matrices."""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..common import Array

_ZERO = 1e-9


def spanning(values: Array) -> Array:
    """The Hermitian and the anti-Hermitian part of each matrix, scaled to its largest entry."""
    values = values / (abs(values).max(axis=(1, 2), keepdims=True) + 1e-300)
    adjoints = values.conj().swapaxes(1, 2)
    return np.concatenate([values + adjoints, 1j * (values - adjoints)]) / 2


def families_of(matrices: Array, zero: float = _ZERO) -> Array:
    """A label for each index, which those share that the matrices tie together."""
    return connected_components((abs(matrices) > zero).any(axis=0))[1]


def common_blocks(matrices: Array, *, nambu: bool = False, zero: float = _ZERO) -> list[Array]:
    """Orthonormal columns for each block. The `matrices` are as `spanning` gives them.

    With `nambu` they act on (d, d^+), and of each block and its mirror image only one is listed.
    A block that is its own image is left out. Entries below `zero` are noise.
    """
    size = matrices.shape[-1]
    families = families_of(matrices, zero)
    # Any matrix that commutes with all of them has the blocks as its eigenspaces, unless it is
    # special. This one is nearly diagonal, so that what needs no rotation gets none.
    generic = np.random.default_rng(0).uniform(-0.1, 0.1, (size, 2 * size)).view(complex)
    if abs(matrices.imag).max(initial=0) < zero:
        matrices, generic = matrices.real, generic.real
    seed = np.diag(np.sqrt(np.arange(size, 0, -1.0)) * size)
    seed = (seed + generic + generic.conj().T) * (families[:, None] == families)
    if nambu:
        seed = seed - np.roll(seed.conj(), size // 2, (0, 1))
    found = []
    for family in np.unique(families):
        mine = np.flatnonzero(families == family)
        one, parts = np.eye(len(mine)), matrices[:, mine[:, None], mine]
        commutators = np.vstack([np.kron(x, one) - np.kron(one, x.T) for x in parts])
        _, values, rows = scipy.linalg.svd(commutators, full_matrices=False)
        rows = rows[values < zero * len(mine)]
        charge = rows.conj().T @ rows @ seed[mine[:, None], mine].ravel()
        values, vectors = np.linalg.eigh(charge.reshape(one.shape))
        labels = np.cumsum(np.diff(values, prepend=values[0]) > max(1e-6, 10 * zero * size))
        for label in np.unique(labels[values > 1e-6]):
            found.append(np.eye(size)[:, mine] @ vectors[:, labels == label])
    return found
