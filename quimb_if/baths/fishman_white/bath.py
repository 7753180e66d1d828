"""The bath of the paper's builder: Gaussian state, circuit, truncated chain, and its sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ...common import Array, Grid, require_memory, tuned
from ...leads.lead import Driving, Reservoir
from ...leads.quadrature import coupling_scale
from ...tensors.splitting import Truncation
from ...tensors.symmetric import Symmetric, on_own_backend, oriented, to_plain
from ..band_bath import BandBath
from ..base import Run
from ..given.gauge import stored_sites
from ..influence import Influence, StoredInfluence
from ..options import BuildOptions
from .circuit import run_circuit
from .gaussian import DEFAULT_EPSILON, GaussianInfluence, cheapest_circuit

_HOLES = 0b1001  # in ket and out bra
_SIGN = np.repeat([1, -1, 1, 1], 4)  # from the order of the modes, when the wire enters as |0><1|
# Each particle beyond two per step lowers the bond's charge by one.
_ADDED = 2 - np.bitwise_count(np.arange(16)).astype(int)
_ENTRIES_PER_STEP = 5  # times the squared bond; a dense site has 16


@on_own_backend
def fishman_white_influence(
    reservoirs: Sequence[Reservoir | None],
    grid: Grid,
    driving: Driving | None,
    options: BuildOptions,
) -> StoredInfluence:
    """Build the Gaussian state of these leads, and compress it through its circuit."""
    cutoff = options.cutoff_or(1e-5, 1e-13)
    if options.max_bond is not None:
        _check_size(options.max_bond, reservoirs, grid.steps)
    boost = options.boost or _default_boost(reservoirs, grid, driving)
    epsilon = DEFAULT_EPSILON if options.epsilon is None else options.epsilon
    centred = [r and replace(r, shift=r.shift - options.centre) for r in reservoirs]
    state = GaussianInfluence(centred, grid, driving, options.kernel or "floquet")
    circuit, modes = cheapest_circuit(state, epsilon, boost)
    if options.max_bond is None:
        # Bonds have been seen to grow more slowly than this as the cutoff falls.
        likely = 4 / np.sqrt(cutoff) if cutoff else np.inf
        _check_size(min(2.0 ** min(circuit.depth, 100), likely), reservoirs, grid.steps)
    chain, discarded = run_circuit(circuit, Truncation(options.max_bond, cutoff))
    steps = []
    while chain:
        steps.append(_merge(chain[-4:], len(chain) // 4 - 1))
        del chain[-4:]
    steps.reverse()
    to_wires = _to_wires(modes)

    def dense(array: Symmetric, left: Array, right: Array) -> Array:
        plain = to_plain(array, (left, right, _ADDED)).reshape(-1, 16) @ to_wires.T
        plain = plain.reshape(len(left), -1, 16)
        if options.centre:  # what the bond holds turns with it, and the circuit left that out
            charges = np.add.outer(left, right)[..., None]
            plain *= np.exp(-0.5j * grid.widths[0] * options.centre * charges)
        return plain

    return StoredInfluence(stored_sites(steps, dense), len(reservoirs), discarded, circuit.depth)


def _check_size(bond: float, reservoirs: Sequence[Reservoir | None], steps: int) -> None:
    bond = min(bond, 4.0 ** min(steps, 50))
    levels = [r.band.levels() for r in reservoirs if r is not None]
    if all(each is not None for each in levels):
        bond = min(bond, 4.0 ** min(50, 1 + sum(len(each[0]) for each in levels if each)))
    require_memory(
        _ENTRIES_PER_STEP * steps * bond**2,
        f"An influence functional of {steps} steps at bond {bond:.0f}",
        "Lower max_bond, or use method='modes'",
    )


def _default_boost(
    reservoirs: Sequence[Reservoir | None], grid: Grid, driving: Driving | None
) -> float:
    """Weigh an exchange with the lead by how long it acts, as the modes builder does."""
    scale = coupling_scale([r for r in reservoirs if r is not None])
    scale *= 1.0 if driving is None else driving.strength
    duration = min(tuned.CIRCUIT_TAU / scale if scale else np.inf, tuned.TAU_CAP * grid.t_max)
    return float(np.sqrt(max(2 * duration / grid.widths[0], 1.0)))


def _to_wires(modes: Array) -> Array:
    """The matrix from the Fock states of the circuit's four modes to the physical index."""
    undo = np.linalg.inv(modes)
    filled = (np.arange(16)[:, None] >> np.arange(3, -1, -1)) % 2 > 0
    minors = [
        [np.linalg.det(undo[np.ix_(a, b)]) if a.sum() == b.sum() else 0.0 for b in filled]
        for a in filled
    ]
    return _SIGN[:, None] * np.array(minors)[np.arange(16) ^ _HOLES]


def _merge(modes: list[Tensor], step: int) -> Symmetric:
    """One (left, right, Fock state) array from four modes, with the charges of a lead's bond."""
    order = f"b{4 * step}", f"b{4 * step + 4}", *(f"k{4 * step + j}" for j in range(4))
    merged = ((modes[0] @ modes[1]) @ (modes[2] @ modes[3])).transpose(*order)
    blocks: dict[tuple[int, int, int], Array] = {}
    array = oriented(merged.data, [False, True, *[False] * 4])
    for (left, right, *filled), block in array.blocks.items():
        state = int(np.dot(filled, (8, 4, 2, 1)))
        key = (2 * step - left, 2 * step + 2 - right, 2 - sum(filled))
        peers = _ADDED == _ADDED[state]
        if key not in blocks:
            blocks[key] = np.zeros((*block.shape[:2], peers.sum()), block.dtype)
        blocks[key][..., peers[:state].sum()] = block.reshape(block.shape[:2])
    return sr.U1Array.from_blocks(blocks, (False, True, False))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CircuitBath(BandBath):
    """Leads whose functional is a truncated circuit, which is made anew for each grid."""

    def influence(self, run: Run) -> Influence:
        options = self.refined(run.numerics)
        return run.shared(fishman_white_influence, self.reservoirs, run.grid, run.driving, options)

    @property
    def keeps_bond(self) -> bool:
        return False

    @property
    def bond_cap(self) -> int:
        return tuned.LARGE_BOND

    def left_out(self, built: Any) -> float:
        """The weight that a circuit discards does not follow the error, but its bond does."""
        return len(built.widest_bond) ** -tuned.LOW_POWER * (built.discarded_weight > 1e-13)
