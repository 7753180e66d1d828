"""quimb runs the circuit on a chain of U(1) tensors, always at the orthogonality centre.

The four stairs of one time step move along the chain together. They carry four modes with them,
and at each place take one mode in and leave one behind, for a single split.
"""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor, tensor_canonize_bond

from ...common import Array, counted
from ...tensors.splitting import Cut, Truncation, discarded
from .circuit import Circuit, two_mode_gate

_STAIRS = 4


@cache
def _fock_states(modes: int) -> dict[int, Array]:
    """The Fock states of so many modes, by their number of particles."""
    return {n: np.flatnonzero(np.bitwise_count(np.arange(2**modes)) == n) for n in range(modes + 1)}


def _operator(gates: dict[int, Array], carried: int, taken: int, dtype: Any) -> sr.U1Array:
    """The tensor of one place, as (mode left behind, carried on, carried so far, taken in).

    `gates[k]` acts on the k-th and the next of these modes, the last gate first.
    """
    unitary = np.eye(2 ** (carried + taken), dtype=dtype)
    for k in sorted(gates, reverse=True):
        unitary = two_mode_gate(gates[k]).reshape(4, 4) @ unitary.reshape(2**k, 4, -1)
    legs = [_fock_states(modes) for modes in (1, carried + taken - 1, carried, 1)[: 3 + taken]]
    array = unitary.reshape([sum(map(len, leg.values())) for leg in legs])
    blocks = {
        key: array[np.ix_(*(leg[n] for leg, n in zip(legs, key)))]
        for key in product(*legs)
        if sum(key[:2]) == sum(key[2:])
    }
    return sr.U1Array.from_blocks(blocks, (False, False, True, True)[: len(legs)], 0)


def _move_back(chain: dict[int, Tensor], start: int, stop: int) -> None:
    for j in range(start, stop, -1):
        tensor_canonize_bond(chain[j], chain[j - 1])


def run_circuit(circuit: Circuit, truncation: Truncation) -> tuple[list[Tensor], float]:
    """The right-canonical chain that `circuit` prepares, and the weight discarded on the way.

    Mode j has the indices `b{j}`, `k{j}` and `b{j + 1}`. A bond counts the particles to its left.
    """
    chain: dict[int, Tensor] = {}
    particles, centre, lost = np.cumsum([0, *circuit.occupations]).tolist(), 0, 0.0
    dtype = next((stair[0].dtype for stair in circuit.stairs if stair), float)
    firsts = range(0, len(circuit.stairs), _STAIRS)[::-1]
    for first in counted(firsts, "circuit", len(firsts)):
        following, stairs = first + _STAIRS, circuit.stairs[first : first + _STAIRS]
        _move_back(chain, centre, following)
        state = int("".join(map(str, circuit.occupations[first:following])), 2)
        block = (_fock_states(_STAIRS)[state.bit_count()] == state)[None, :, None].astype(dtype)
        blocks = {(particles[first], state.bit_count(), particles[following]): block}
        array = sr.U1Array.from_blocks(blocks, (False, False, True), 0)
        carry, log = Tensor(array, (f"b{first}", "carried", f"b{following}")), list[Cut]()
        # The last mode that these stairs reach.
        centre = max(following - 1, *(first + k + len(stair) for k, stair in enumerate(stairs)))
        for j in range(first, centre):
            carried, taken = min(_STAIRS, centre + 1 - j), j + _STAIRS <= centre
            gates = {
                k: stair[j - first] for k, stair in enumerate(stairs) if j - first < len(stair)
            }
            inds = (f"k{j}", "onward", "carried", f"k{j + _STAIRS}")[: 3 + taken]
            carry = carry @ chain[j + _STAIRS] if taken else carry
            chain[j], carry = (Tensor(_operator(gates, carried, taken, dtype), inds) @ carry).split(
                (f"b{j}", f"k{j}"),
                absorb="right",
                bond_ind=f"b{j + 1}",
                get="tensors",
                **truncation.options(log),
            )
            carry.reindex_({"onward": "carried"})
        chain[centre], lost = carry.reindex_({"carried": f"k{centre}"}), lost + discarded(log)
    _move_back(chain, centre, 0)
    return [chain[j] for j in sorted(chain)], lost
