"""The start of a chain as a line of arrays, and the signs between it and the chain's wires.

A start is a ket or a density matrix, with an array (left, site, right) for each flavour. The site
of a density matrix is 2 ket + bra. Both follow Jordan and Wigner, with strings on earlier flavours.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState, Tensor, TensorNetwork, tensor_network_1d_compress

from ..baths.influence import WIRE_CHARGE
from ..common import Array, checks, require_memory
from ..impurity.operators import parity_parts
from ..slices.legs import Grading
from ..tensors.paths import Paths
from ..tensors.symmetric import on_own_backend, to_numpy

Start = tuple[Array, ...]

_MIXED_PARITY, _SHARP = 1e-3, 1e-8  # weights in other sectors: one that is refused, one dropped


def _signs() -> Array:
    """`signs.wire_map` as (left, ket, bra, wire, right). Its bond is the parity of later wires."""
    found = np.zeros((2, 2, 2, 4, 2))
    for ket, bra, later in np.ndindex(2, 2, 2):
        found[later ^ ket ^ bra, ket, bra, 2 * ket + bra, later] = (-1) ** (bra * later)
    return found


SIGNS = _signs()


def filled_to(fillings: Sequence[float]) -> Start:
    """The product state in which each flavour is filled with this probability."""
    return tuple(np.array([1 - x, 0, 0, x], complex).reshape(1, 4, 1) for x in fillings)


def from_name(name: str, flavours: Sequence[str]) -> Start:
    if name in (uniform := {"empty": 0.0, "mixed": 0.5, "full": 1.0}):
        return filled_to([uniform[name]] * len(flavours))
    if not (filled := {part.strip() for part in name.split("+")}) <= set(flavours):
        raise ValueError(
            f"initial={name!r} names no state: use 'empty', 'full', 'mixed', or the filled "
            f"flavours out of {flavours[0]!r} to {flavours[-1]!r} joined by '+'"
        )
    return filled_to([float(x in filled) for x in flavours])


@on_own_backend
def from_mps(mps: MatrixProductState, flavours: int) -> Start:
    """Check and normalise a user's MPS."""
    is_line = not mps.cyclic and mps.num_tensors == mps.L == flavours
    if not is_line or {*map(mps.phys_dim, range(mps.L))} not in ({2}, {4}):
        raise ValueError(
            f"initial must be an open MatrixProductState with one site for each of the {flavours} "
            "flavours: of size 2 for a ket, or of size 4 for a density matrix"
        )
    arrays = arrays_of(mps, mps.site_tag_id)
    plain = as_mps([checks.finite_array("initial", x, complex) for x in arrays])
    if not all(x.any() for x in plain.arrays):
        raise ValueError("initial is zero, so it is no state")
    start = _compressed(plain, 1e-12)
    if _mixing(start, Grading.of_parity(flavours)) > _MIXED_PARITY:
        raise ValueError(
            "initial superposes even and odd particle numbers, which fermion parity forbids: "
            "project it on one of the two"
        )
    if start[0].shape[1] == 2:
        return start
    trace, scaled = np.ones(1), []
    for array in start:  # site by site, since the trace of a long line may overflow
        trace = trace @ (array[:, 0] + array[:, 3])
        if not abs(scale := trace[abs(trace).argmax()]) > 1e-12:
            raise ValueError("initial has no trace, so it is no density matrix")
        trace = trace / scale
        scaled.append(array / scale)
    return tuple(scaled)


def from_matrix(rho: Array) -> Start:
    count = len(rho).bit_length() - 1
    order = np.arange(2 * count).reshape(2, count).T[::-1].ravel()  # flavour 0 is the fastest bit
    vector = rho.reshape((2,) * 2 * count).transpose(order).ravel()
    if count == 1:
        return (vector.reshape(1, 4, 1),)
    return arrays_of(MatrixProductState.from_dense(vector, 4, cutoff=1e-14, cutoff_mode="rel"))


def as_matrix(start: Start) -> Array:
    """The density matrix of a short chain, less what `from_mps` has let pass of mixed parity."""
    count, vector = len(start), np.asarray(as_mps(start).to_dense()).ravel()
    if start[0].shape[1] == 2:
        vector = vector.reshape((2,) * count).T.ravel()
        rho = np.outer(vector, vector.conj())
    else:
        order = np.arange(2 * count).reshape(count, 2)[::-1].T.ravel()
        rho = vector.reshape((2,) * 2 * count).transpose(order).reshape(2**count, -1)
    return parity_parts(rho, count)[0]


def as_mps(arrays: Sequence[Array]) -> MatrixProductState:
    """Arrays (left, site, right) as quimb's MPS."""
    inner = list(arrays)
    inner[0] = inner[0][0]
    inner[-1] = inner[-1][..., 0]
    return MatrixProductState(inner, shape="lpr")


def arrays_of(line: Any, tag: str = "I{}") -> Start:
    """The arrays (left, site, right) of a line whose site k is tagged `tag.format(k)`."""
    tensors, found = [line[tag.format(k)] for k in range(line.num_tensors)], []
    for k, tensor in enumerate(tensors):
        left, right = (
            [*tensor.bonds(tensors[j])] if 0 <= j < len(tensors) else [] for j in (k - 1, k + 1)
        )
        (site,) = set(tensor.inds) - {*left, *right}
        array = to_numpy(tensor.transpose(*left, site, *right).data)
        found.append(array.reshape(tensor.inds_size(left), tensor.ind_size(site), -1))
    return tuple(found)


def _compressed(tn: TensorNetwork, cutoff: float) -> Start:
    """One array for each tag I0, I1, ..., of norm one. All but the first are isometries."""
    tags = [f"I{k}" for k in range(len(tn.tag_map))]
    options = {"cutoff": cutoff, "cutoff_mode": "rel", "equalize_norms": 1.0, "optimize": Paths()}
    line = tensor_network_1d_compress(tn, method="zipup", site_tags=tags, **options)
    found = list(arrays_of(line))
    for k in range(len(found) - 1, 0, -1):
        isometry, rest = np.linalg.qr(found[k].reshape(len(found[k]), -1).T)
        found[k] = isometry.T.reshape(-1, *found[k].shape[1:])
        found[k - 1] = found[k - 1] @ (rest.T / np.linalg.norm(rest))
    return found[0] / np.linalg.norm(found[0]), *found[1:]


def _mixing(start: Start, grading: Grading) -> float:
    """About the weight with which the start superposes different charges of this grading."""
    charges = np.arange(2) if start[0].shape[1] == 2 else WIRE_CHARGE
    turn = int(0.381966 * grading.modulus) | 1  # which tells all likely charges apart
    both = np.ones((2, 1, 1))
    for array, weight in zip(start, grading.weights):
        phases = np.exp(2j * np.pi * (turn * weight % grading.modulus) / grading.modulus * charges)
        moved = np.tensordot(both, array, 1) * np.array([1 + 0 * phases, phases])[:, None, :, None]
        both = array.reshape(-1, array.shape[-1]).conj().T @ moved.reshape(2, -1, array.shape[-1])
        both = both / np.linalg.norm(both[0])
    norm, turned = both.ravel()
    return float(1 - abs(turned / norm))


def has_charges(start: Start, grading: Grading) -> bool:
    return _mixing(start, grading) < _SHARP


@on_own_backend
def on_wires(start: Start, gauge: Array, cutoff: float) -> Start:
    """The start on the wires, each in this `gauge`. It has the norm one, as from `_compressed`."""
    widest, tensors = max(len(x) for x in start), []
    if is_ket := start[0].shape[1] == 2:
        cure = "Compress initial to a smaller bond"
        require_memory(100.0 * widest**3, "The density matrix of this MPS", cure)
    for k, array in enumerate(start):
        ket, bra, tag = f"ket{k}", f"bra{k}", [f"I{k}"]
        layers = [(array, [ket]), (array.conj(), [bra])]
        if not is_ket:
            layers = [(array.reshape(len(array), 2, 2, -1), [ket, bra])]
        layers.append((gauge @ SIGNS, [ket, bra, f"k{k}"]))
        for layer, (data, inds) in enumerate(layers):
            tensor = Tensor(data, [f"layer{layer}_{k}", *inds, f"layer{layer}_{k + 1}"], tag)
            tensors.append(tensor.isel({f"layer{layer}_{end}": 0 for end in (0, len(start))}))
    return _compressed(TensorNetwork(tensors), cutoff)
