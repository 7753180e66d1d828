"""Two states on the same bonds, joined there, with all their wires left open."""

from quimb.tensor import Tensor

from ..common.checks import Array
from ..tensors.symmetric import on_own_backend, to_plain
from .boundary import Boundary
from .operators import OUT
from .state import State, loose


@on_own_backend
def overlap(boundary: Boundary, bra: State, ket: State) -> Array:
    """The sum of conj(bra[i, bonds]) ket[j, bonds] over the bonds, for all wires i and j."""
    tensors = [loose(each) for each in (*ket.spine, *ket.leaves.values())]
    for each in map(loose, (*bra.spine, *bra.leaves.values())):
        inds = [ix if ix[0] == "b" else ix + OUT for ix in each.inds]
        tensors.append(Tensor(each.data.conj(), inds))
    wires = [f"w{f}" for f in range(ket.flavours)]
    joined = boundary.contract(tensors).transpose(*(ix + OUT for ix in wires[::-1]), *wires)
    legs = [ket.space(ix).charges[0] for ix in wires]
    plain = to_plain(joined.data, [*legs[::-1], *legs])
    order = [*range(len(wires))[::-1], *range(len(wires), 2 * len(wires))]
    return plain.transpose(order).reshape(4 ** len(wires), -1)
