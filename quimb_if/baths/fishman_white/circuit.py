"""The Fishman-White circuit of Givens gates, and how quimb runs it on a chain of U(1) tensors.

The four stairs of one time step move along the chain together. They carry four modes with them,
and at each place take one mode in and leave one behind, for a single split.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor, TensorNetwork, tensor_canonize_bond

from ...common import Array, checks, counted
from ...tensors.splitting import Cut, Truncation, discarded

_STAIRS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """Gates on a product state of 4 modes per step.

    `stairs[i]` lists 2x2 one-particle unitaries on the modes (i, i+1), (i+1, i+2), ... in the
    order in which they act. The last stair acts first.
    """

    occupations: list[int]
    stairs: list[list[Array]]

    @property
    def gate_count(self) -> int:
        return sum(map(len, self.stairs))

    @property
    def depth(self) -> int:
        """The local depth D: the most gates on any one bond. The bond is at most 2^D."""
        gates = np.zeros(len(self.stairs), int)
        for first, stair in enumerate(self.stairs):
            gates[first : first + len(stair)] += 1
        return int(gates.max())

    def network(self) -> TensorNetwork:
        """The circuit as a quimb network, with mode j left open as the index `k{j}`."""
        return self._laid_out()[0]

    def draw(self, *, ax: Any = None, **options: Any) -> Any:
        """Draw the circuit, with the modes from left to right, and return the axes.

        Options go to quimb's `draw`; with its `return_fig=True` the figure comes back.
        """
        network, positions = self._laid_out()
        ax = checks.axes(ax, figsize=options.pop("figsize", (9, 4)))
        defaults = {"color": ["PRODUCT", "GIVENS"], "show_tags": False, "show_inds": False}
        network.draw(fix=positions, ax=ax, **(defaults | options))
        ax.set_axis_off()
        return ax.figure if options.get("return_fig") else ax

    def _laid_out(self) -> tuple[TensorNetwork, dict[str, tuple[float, float]]]:
        """The circuit as a network, and a position in the picture for each tag."""
        modes = range(len(self.stairs))
        heights, tensors = [0] * len(modes), []
        positions: dict[str, tuple[float, float]] = {f"MODE{j}": (j, 0) for j in modes}
        for j, filled in enumerate(self.occupations):
            tensors.append(Tensor(np.eye(2)[filled], [f"m{j}_0"], ["PRODUCT", f"MODE{j}"]))
        for first in reversed(modes):
            for j, gate in enumerate(self.stairs[first], first):
                inputs = [f"m{k}_{heights[k]}" for k in (j, j + 1)]
                heights[j] = heights[j + 1] = height = max(heights[j : j + 2]) + 1
                outputs, tag = [f"m{k}_{height}" for k in (j, j + 1)], f"GATE{first}_{j}"
                tensors.append(Tensor(two_mode_gate(gate), outputs + inputs, ["GIVENS", tag]))
                positions[tag] = j + 0.5, height
        network = TensorNetwork(tensors, virtual=True, check_collisions=False)
        positions |= {f"k{j}": (j, max(heights) + 1) for j in modes}
        return network.reindex_({f"m{j}_{heights[j]}": f"k{j}" for j in modes}), positions

    def __repr__(self) -> str:
        size = f"{self.gate_count} gates on {len(self.stairs)} modes"
        return f"<Circuit of {size}, depth {self.depth}>"


def two_mode_gate(gate: Array) -> Array:
    """A one-particle unitary of determinant 1 in Fock space, as (out, out, in, in)."""
    matrix = np.eye(4, dtype=gate.dtype)
    matrix[1:3, 1:3] = gate[::-1, ::-1]
    return matrix.reshape(2, 2, 2, 2)


def find_circuit(correlations: Array, epsilon: float) -> Circuit:
    """Peel off, mode by mode, the most local orbital that is empty or full to within `epsilon`."""
    remaining = correlations.copy()
    occupations, stairs = [], []
    for _ in range(len(correlations)):
        window = len(remaining) if epsilon == 0 else 1
        while True:
            fillings, orbitals = np.linalg.eigh(remaining[:window, :window])
            if window == len(remaining) or min(fillings[0], 1 - fillings[-1]) < epsilon:
                break
            window += 1
        occupations.append(int(1 - fillings[-1] < fillings[0]))
        orbital = orbitals[:, -occupations[-1]]
        stair: list[Array] = []
        rotation = np.eye(window, dtype=remaining.dtype)
        for k in reversed(range(window - 1)):
            if not orbital[k + 1] and not stair:
                continue
            a, b = orbital[k : k + 2] / (norm := np.linalg.norm(orbital[k : k + 2]))
            orbital[k] = norm
            stair.append(np.array([[a, -b.conjugate()], [b, a.conjugate()]]))
            rotation[k : k + 2] = stair[-1].conj().T @ rotation[k : k + 2]
        remaining[:window] = rotation @ remaining[:window]
        remaining[:, :window] = remaining[:, :window] @ rotation.conj().T
        remaining = remaining[1:, 1:]
        stairs.append(stair[::-1])
    return Circuit(occupations, stairs)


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
    keys = (key for key in product(*legs) if sum(key[:2]) == sum(key[2:]))
    blocks = {key: array[np.ix_(*(leg[n] for leg, n in zip(legs, key)))] for key in keys}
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
            depth = j - first
            gates = {k: stair[depth] for k, stair in enumerate(stairs) if depth < len(stair)}
            inds = (f"k{j}", "onward", "carried", f"k{j + _STAIRS}")[: 3 + taken]
            carry = carry @ chain[j + _STAIRS] if taken else carry
            moved = Tensor(_operator(gates, carried, taken, dtype), inds) @ carry
            how = {"absorb": "right", "bond_ind": f"b{j + 1}", **truncation.options(log)}
            chain[j], carry = moved.split((f"b{j}", f"k{j}"), get="tensors", **how)
            carry.reindex_({"onward": "carried"})
        chain[centre], lost = carry.reindex_({"carried": f"k{centre}"}), lost + discarded(log)
    _move_back(chain, centre, 0)
    return [chain[j] for j in sorted(chain)], lost
