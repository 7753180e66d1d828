"""A method for quimb's `split` and 1D compression that keeps ties together and logs its cuts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from autoray import do
from quimb.tensor.decomp import array_split, register_split_driver
from symmray.sparse.sparse_array_common import truncate_svd_result_blocksparse

from ..common import Array
from .symmetric import Symmetric, to_numpy

_METHOD = "quimb_if:svd"
_TIE = 1e-9
GRAM_FLOOR = 3e-8


class ZeroTensorError(ValueError):
    def __init__(self) -> None:
        super().__init__("A tensor is zero, so there is nothing to split")


@dataclass(frozen=True)
class Cut:
    """What one split kept, and the share of the squared norm that it discarded."""

    values: Array
    discarded: float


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

    def options(self, log: list[Cut]) -> dict[str, Any]:
        """The options for `split`, or for `compress_opts`. Each split then appends to `log`."""
        return {"method": _METHOD, "truncation": self, "log": log}


def discarded(log: list[Cut]) -> float:
    return sum(cut.discarded for cut in log)


def _by_gram(block: Array, **_: Any) -> Any:
    # Only with a cutoff does quimb sort the values, which symmray relies on.
    method = "svd:eig" if do("linalg.norm", block) > 1e-100 else "svd"  # its squares would vanish
    return array_split(block, method, None, cutoff=1e-300)


@register_split_driver(_METHOD)
def _split(matrix: Symmetric, absorb: Any, truncation: Truncation, log: list[Cut]) -> Any:
    """The split driver: a block-wise SVD, through the Gram matrix wherever the cutoff allows it."""
    # The Gram matrix is several times faster, but blurs singular values below 1e-8.
    crowded = min(matrix.shape) > 1.5 * (truncation.max_bond or np.inf)
    is_double = matrix.dtype in ("complex128", "float64")
    gram = is_double and (crowded or truncation.cutoff >= GRAM_FLOOR)
    for by_block in (_by_gram, None) if gram else (None,):
        left, values, right = array_split(matrix, "svd", None, cutoff=0.0, fn=by_block)
        spectrum = to_numpy(values.to_dense()).astype(float) if matrix.num_blocks else np.zeros(0)
        if not spectrum.any():
            raise ZeroTensorError
        if (floor := truncation.floor(spectrum)) >= GRAM_FLOOR * spectrum.max():
            break
    weights = (spectrum / spectrum.max()) ** 2
    kept = spectrum > floor
    log.append(Cut(spectrum[kept], float(weights[~kept].sum() / weights.sum())))
    least = spectrum[kept].min()
    return truncate_svd_result_blocksparse(left, values, right, least, 1, -1, absorb, 0)
