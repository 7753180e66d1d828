"""From a lead to sites: Gaussian state, circuit, truncated chain, four modes to a site."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import Array
from ...common.grid import Grid
from ...common.memory import require_memory
from ...leads.lead import Driving, Reservoir
from ...leads.quadrature import coupling_scale
from ..blocks import Blocks, Truncation
from ..options import BuildOptions
from ..sites import PHYSICAL_BY_CHARGE
from ..track import StoredTrack, stored_sites
from .apply import run_circuit
from .gaussian import DEFAULT_EPSILON, GaussianInfluence, step_modes

_HOLES = 0b1001  # in ket and out bra
_SIGN = np.repeat([1, -1, 1, 1], 4)  # from the order of the modes, when the wire enters as |0><1|
_ENTRIES_PER_STEP = 5  # times the squared bond; a dense site has 16


def fishman_white_track(
    reservoirs: Sequence[Reservoir | None],
    grid: Grid,
    driving: Driving | None,
    options: BuildOptions,
) -> StoredTrack:
    cutoff = options.cutoff_or(1e-5, 1e-13)
    if options.max_bond is not None:
        _check_size(options.max_bond, reservoirs, grid.steps)
    boost = options.boost or _default_boost(reservoirs, grid, driving)
    epsilon = DEFAULT_EPSILON if options.epsilon is None else options.epsilon
    circuit = GaussianInfluence(reservoirs, grid, driving, options.kernel or "floquet").circuit(
        epsilon, boost=boost
    )
    if options.max_bond is None:
        # Bonds have been seen to grow more slowly than this as the cutoff falls.
        likely = 4 / np.sqrt(cutoff) if cutoff else np.inf
        _check_size(min(2.0 ** min(circuit.depth, 100), likely), reservoirs, grid.steps)
    chain, discarded = run_circuit(circuit, Truncation(options.max_bond, cutoff), options.progbar)
    to_wires, steps = _to_wires(boost), []
    while chain:
        steps.append(_merge(chain[-4:], len(chain) // 4 - 1, to_wires))
        del chain[-4:]
    steps.reverse()
    return StoredTrack(
        stored_sites(steps),
        leads=len(reservoirs),
        discarded_weight=discarded,
        circuit_depth=circuit.depth,
    )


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
    duration = min(0.15 / scale if scale else np.inf, grid.t_max / 4)
    return float(np.sqrt(max(2 * duration / grid.widths[0], 1.0)))


def _to_wires(boost: float) -> Array:
    """From the Fock states of the circuit's four modes to the physical index."""
    undo = np.linalg.inv(step_modes(boost))
    filled = (np.arange(16)[:, None] >> np.arange(3, -1, -1)) % 2 > 0
    minors = [
        [np.linalg.det(undo[np.ix_(a, b)]) if a.sum() == b.sum() else 0.0 for b in filled]
        for a in filled
    ]
    return _SIGN[:, None] * np.array(minors)[np.arange(16) ^ _HOLES]


def _merge(modes: list[Blocks], step: int, to_wires: Array) -> Blocks:
    """One site from four modes. Each particle beyond two per step lowers the charge by one."""
    paths = {(q, n): block[:, 0] for (q, n), block in modes[0].items()}
    for mode in modes[1:]:
        paths = {
            (q, 2 * bits + n): matrix @ mode[q + bits.bit_count(), n][:, 0]
            for (q, bits), matrix in paths.items()
            for n in (0, 1)
            if (q + bits.bit_count(), n) in mode
        }
    site: Blocks = {}
    for (q, bits), matrix in paths.items():
        key = 2 * step - q, 2 - bits.bit_count()
        site[key] = (
            site.get(key, 0) + matrix[:, None] * to_wires[PHYSICAL_BY_CHARGE[key[1]], bits, None]
        )
    return site
