"""Moving the orthogonality centre of a chain of charge blocks, with quimb's splitter.

quimb factorises each block. Only the choice of states across blocks is made here.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import numpy as np
from autoray import do, to_numpy
from quimb.tensor.decomp import array_split

from ..common.checks import Array

# (label of the left bond, physical charge) -> (left, physical, right) array.
# The label of the right bond is the left one plus `weight` times the charge.
Blocks = dict[tuple[int, int], Array]
Matrices = dict[int, Array]
Key = TypeVar("Key", bound=Hashable)

_TIE = 1e-9
_GRAM_FLOOR = 1e-7


@dataclass(frozen=True)
class Truncation:
    """Keep at most `max_bond` singular values, each above `cutoff` times the largest."""

    max_bond: int | None
    cutoff: float

    def floor(self, values: Array) -> float:
        """The level above which values stay. Ties stay together, or a symmetry would break."""
        values = np.sort(values)[::-1]
        floor = self.cutoff * values[0]
        if self.max_bond is not None and len(values) > self.max_bond:
            cut = values[self.max_bond]
            tied = cut * (1 + _TIE)
            floor = max(floor, tied if tied < values[0] else cut)
        return min(floor, values[0] * (1 - 1e-15))


def qr(matrix: Array) -> tuple[Array, Array]:
    isometry, _, rest = array_split(matrix, method="qr", absorb="right")
    return isometry, rest


def split(
    matrices: dict[Key, Array], truncation: Truncation | None
) -> tuple[dict[Key, Array], dict[Key, Array], float]:
    """Each matrix as isometry times rest, and the discarded share of the squared norm."""
    if truncation is None:
        factors = {label: qr(matrix) for label, matrix in matrices.items()}
        return {k: f[0] for k, f in factors.items()}, {k: f[1] for k, f in factors.items()}, 0.0
    matrices = {label: matrix for label, matrix in matrices.items() if abs(matrix).max() > 1e-100}
    if not matrices:
        return {}, {}, 0.0
    # The Gram matrix is several times faster, but blurs singular values below 1e-8.
    double = all("64" not in str(matrix.dtype) for matrix in matrices.values())
    method = "svd:eig" if double and truncation.cutoff >= _GRAM_FLOOR else "svd"
    svds = {k: array_split(m, method=method, absorb=None, cutoff=0.0) for k, m in matrices.items()}
    values = {label: to_numpy(svd[1]) for label, svd in svds.items()}
    floor = truncation.floor(spectrum := np.concatenate(list(values.values())))
    isometries, rests = {}, {}
    for label, (u, s, vh) in svds.items():
        if (kept := np.flatnonzero(values[label] > floor)).size:  # "svd:eig" does not sort
            isometries[label], rests[label] = u[:, kept], s[kept][:, None] * vh[kept]
    weights = (spectrum / spectrum.max()) ** 2
    return isometries, rests, float(weights[spectrum <= floor].sum() / weights.sum())


def join(parts: list[Array], axis: int = 0) -> Array:
    return parts[0] if len(parts) == 1 else do("concatenate", parts, axis, like=parts[0])


def cut(array: Array, sizes: list[int]) -> list[Array]:
    """Undo `join` along the first axis."""
    return [array[end - size : end] for size, end in zip(sizes, accumulate(sizes))]


def grouped(labels: dict[Key, int]) -> dict[int, list[Key]]:
    groups: dict[int, list[Key]] = {}
    for key, label in labels.items():
        groups.setdefault(label, []).append(key)
    return groups


def _orthonormalise(
    site: Blocks, labels: dict[tuple[int, int], int], truncation: Truncation | None
) -> tuple[Blocks, Matrices, float]:
    """Make the first two axes an isometry onto the last, for each label of the last."""
    groups = grouped(labels)
    stacked = {
        label: join([site[key].reshape(-1, site[key].shape[2]) for key in keys])
        for label, keys in groups.items()
    }
    isometries, rests, discarded = split(stacked, truncation)
    result = {}
    for label, isometry in isometries.items():
        shapes = [site[key].shape[:2] for key in groups[label]]
        for key, shape, part in zip(
            groups[label], shapes, cut(isometry, [a * b for a, b in shapes])
        ):
            result[key] = part.reshape(*shape, -1)
    return result, rests, discarded


def left_isometry(
    site: Blocks, weight: int = 1, truncation: Truncation | None = None
) -> tuple[Blocks, Matrices, float]:
    """The isometry, what moves on to the next site, and the discarded weight."""
    return _orthonormalise(site, {(q, p): q + weight * p for q, p in site}, truncation)


def right_isometry(
    site: Blocks, truncation: Truncation | None = None
) -> tuple[Blocks, Matrices, float]:
    """The isometry, what moves back to the previous site, and the discarded weight."""
    mirrored = {key: block.swapaxes(0, 2) for key, block in site.items()}
    isometry, rests, discarded = _orthonormalise(mirrored, {k: k[0] for k in site}, truncation)
    isometry = {key: block.swapaxes(0, 2) for key, block in isometry.items()}
    return isometry, {label: rest.T for label, rest in rests.items()}, discarded


def times_left(matrices: Matrices, site: Blocks) -> Blocks:
    return {
        (q, p): (matrices[q] @ block.reshape(block.shape[0], -1)).reshape(-1, *block.shape[1:])
        for (q, p), block in site.items()
        if q in matrices
    }


def times_right(site: Blocks, matrices: Matrices, weight: int = 1) -> Blocks:
    return {
        (q, p): (block.reshape(-1, block.shape[2]) @ matrix).reshape(*block.shape[:2], -1)
        for (q, p), block in site.items()
        if (matrix := matrices.get(q + weight * p)) is not None
    }


def normalised(matrices: Matrices) -> Matrices:
    """Long chains overflow unless the scale is dropped on the way."""
    scale = max(abs(matrix).max() for matrix in matrices.values())
    return {label: matrix / scale for label, matrix in matrices.items()}


def right_canonicalise(chain: list[Blocks], start: int, stop: int = 0) -> None:
    """Move the centre from site `start` back to site `stop`, in place and up to a scale."""
    for i in range(start, stop, -1):
        chain[i], rests, _ = right_isometry(chain[i])
        chain[i - 1] = times_right(chain[i - 1], normalised(rests))
