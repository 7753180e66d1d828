"""GMRES in any array library, with its restarts as iterative refinement on the host."""

from collections.abc import Callable

import numpy as np
from autoray import do

from ...common import COMPLEX_BYTES, Array, available_bytes, progress
from ...tensors.symmetric import to_numpy

Map = Callable[[Array], Array]

_LONGEST_CYCLE, _MOST_CYCLES, _MOST_BYTES = 400, 8, 2e9
_SHORT_CYCLE = 8  # Up to here the rough solutions are kept, which saves the last step.


class StalledError(ArithmeticError):
    """The stationary equations could not be solved."""


def iterated(
    residual: Map, correction: Callable[[Array, float], Array], x: Array, goal: float
) -> tuple[Array, float]:
    """Improve `x` until the norm of its residual meets `goal`, or stops falling. Returns both."""
    size = np.linalg.norm(left := residual(x))
    for _ in range(_MOST_CYCLES):
        if size <= goal:
            break
        better = x + size * correction(left / size, goal / size)
        if not (now := np.linalg.norm(remaining := residual(better))) < size:
            break
        x, left, size, stalls = better, remaining, now, now > size / 1.5
        if stalls:
            break
    return x, float(size)


def gmres_cycle(
    step: Callable[[Array], tuple[Array, Array]],
    unit: Array,
    rtol: float,
    careful: bool = False,
    *,
    is_quick: bool = False,
) -> Array:
    """The x of least |A x - unit| in one Krylov space, preconditioned on the right.

    `step` gives a rough solution for any source, and A times that. If it is `careful`, every new
    vector is made orthogonal twice, which rates of very different sizes need. One that `is_quick`
    saves its last step, but loses digits where the rough solutions cancel.
    """
    room = min(_MOST_BYTES, available_bytes() / 2) / (COMPLEX_BYTES * len(unit))
    length = min(int(np.clip(room, 20, _LONGEST_CYCLE)), len(unit))
    on_host = isinstance(unit, np.ndarray)
    rtol = max(rtol, 1e-5 if "64" in str(unit.dtype) else 1e-11)
    basis = do("empty" if on_host else "zeros", (length + 1, len(unit)), like=unit)
    hessenberg, null = np.zeros((length + 1, length), complex), np.ones(1, complex)
    roughs, short = [], _SHORT_CYCLE * is_quick
    for k in range(length):
        progress.approach("stationary equations", 1 / float(np.linalg.norm(null)), rtol)
        if hasattr(basis, "at"):  # jax does not write into arrays
            basis = basis.at[k].set(unit)
        else:
            basis[k] = unit
        # Elsewhere the shape stays fixed, since a new one may be compiled anew.
        (rough, vector), known = step(unit), basis[: k + 1] if on_host else basis
        roughs += [rough] * (k < short)
        for _ in range(2):
            overlaps = (known @ vector.conj()).conj()
            vector, found = vector - overlaps @ known, to_numpy(overlaps)[: k + 1]
            hessenberg[: k + 1, k] += found
            hessenberg[k + 1, k] = norm = float(do("linalg.norm", vector))
            if norm > 0.1 * np.linalg.norm(found) and not careful:  # little was cancelled
                break
        if not norm > 1e-14 * np.linalg.norm(hessenberg[:, k]):
            break
        # The residual is one over the norm of the Hessenberg matrix's left null vector.
        unit, null = vector / norm, np.r_[null, -null @ hessenberg[: k + 1, k] / norm]
        if np.linalg.norm(null) * rtol > 1:
            break
    weights = np.zeros(len(known), complex)
    target, dtype = np.eye(k + 2)[0], str(unit.dtype).split(".")[-1]
    weights[: k + 1] = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], target, rcond=1e-15)[0]
    if k < short:
        return sum(complex(weight) * x for weight, x in zip(weights, roughs))
    return step(do("asarray", weights.astype(dtype), like=unit) @ known)[0]
