"""The influence functional before compression: a Gaussian state of four modes per step.

The particle that leaves step m is out_m = sum_n u_mn in_n + sum_k v_mk c_k. The matrices u and
F = v f v^+ fix the whole influence functional.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...common import Array, Grid, checks, report, require_memory
from ...leads.bands import Lorentzian
from ...leads.lead import Driving, Reservoir, present
from ...leads.measure import Measure
from ...leads.piecewise import bisect
from ...leads.quadrature import correlations, discretise
from .circuit import Circuit, find_circuit

_ORDER = 24  # this many Gauss nodes follow exp(-i omega t) while half a panel times t is as large
_TAIL_ORDER = 6
_MAX_PANELS = 40
_NEGLIGIBLE = 1e-7
DEFAULT_EPSILON = 1e-12

# Modes in which an idle step is a product state. Without them the bonds inside a step would
# need up to four times the states of those between steps.
_IDLE = np.array([[1, 0, 1, 0], [1, 0, -1, 0], [0, 1, 0, 1], [0, 1, 0, -1]]) / np.sqrt(2)
# Mixtures of those in which the state of a bath with particle-hole symmetry is real.
_REAL = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1j, 0, 0, -1j]]) / np.sqrt(2)


def _levels(reservoir: Reservoir, grid: Grid) -> list[Measure]:
    """The empty and filled levels that stand for `reservoir` until the end of `grid`."""
    if reservoir.band.levels() is not None:
        return list(discretise(reservoir))
    dt, longest = grid.widths[0], 2 * _ORDER / grid.t_max
    low, high = reservoir.band.mesh()[[0, -1]] + reservoir.shift
    ends = np.array([low, high])
    edges = bisect(ends, lambda mid, half: half > np.maximum(abs(mid), longest) / 2)
    parts = discretise(reservoir, edges)
    bath = parts[0] + parts[1]
    # Levels far above 1 / dt only dress the impurity, by their weight over omega^2.
    effect = bath.weights / (1 / grid.t_max + np.maximum(abs(bath.energies) - 1 / dt, 0)) ** 2
    effects = np.bincount(np.searchsorted(edges, bath.energies) - 1, effect, len(edges) - 1)
    pieces = np.ceil(np.diff(edges) / longest)
    ranked = np.argsort(-effects / pieces)
    ranked = ranked[effects[ranked] > _NEGLIGIBLE]
    resolved = ranked[: max(1, np.searchsorted(np.cumsum(pieces[ranked]), _MAX_PANELS, "right"))]
    lost = np.delete(effects, resolved).sum()
    report(
        lost,
        f"The band is too wide for method='fishman-white' to follow over this time; expect errors "
        f"up to {lost:.1g}. Use method='modes'",
    )
    finer = [np.linspace(edges[k], edges[k + 1], int(pieces[k]) + 1) for k in resolved]
    cuts = np.unique(np.concatenate([edges, *finer]))
    levels = []
    for part in discretise(reservoir, cuts):
        core = np.isin(np.searchsorted(edges, part.energies) - 1, resolved)
        near = abs(part.energies) * dt < 1e6
        tails = part.where(~core & near).reduced(edges[::3], _TAIL_ORDER)
        merged = part.where(core).reduced(cuts, _ORDER) + tails
        levels.append(merged.where(merged.weights > 1e-18 * bath.weights.sum()))
    return levels


def floquet_scattering(
    reservoirs: Sequence[Reservoir | None], grid: Grid, driving: Driving | None
) -> tuple[Array, Array]:
    """u and F of the exact evolution, with the drive held at its value in mid-step."""
    if all(r.is_flat for r in present(reservoirs)):
        return wide_scattering(present(reservoirs), grid)
    parts = [
        (part.energies, np.sqrt(part.weights), np.full((2, len(part.weights)), [[kind], [lead]]))
        for lead, reservoir in enumerate(reservoirs)
        if reservoir is not None
        for kind, part in enumerate(_levels(reservoir, grid))
    ]
    energies, amplitudes, (filled, lead) = (np.concatenate(x, axis=-1) for x in zip(*parts))
    steps, dt = grid.steps, grid.widths[0]

    def propagator(levels: Array, hoppings: Array) -> Array:
        star = np.diag(np.r_[0.0, levels])
        star[1:, 0] = abs(hoppings)
        values, vectors = scipy.linalg.eigh(star, driver="evd")
        phases = np.exp(1j * np.angle(np.r_[1, hoppings]))
        real, imag = ((vectors * f(dt * values)) @ vectors.T for f in (np.cos, np.sin))
        return phases.conj()[:, None] * (real - 1j * imag) * phases

    # Row m follows out_m backwards in time; at each step its impurity part is an input.
    rows, u = np.zeros((steps, 1 + len(energies)), complex), np.zeros((steps, steps), complex)
    if driving is None:
        step, row = propagator(energies, amplitudes), np.eye(1, rows.shape[1], dtype=complex)[0]
        for m in range(steps):
            rows[m] = row = row @ step
            row[0] = 0
        u = scipy.linalg.toeplitz(rows[:, 0], np.zeros(steps))
    else:
        for m in reversed(range(steps)):
            drive = driving.shift[m], driving.coupling[m]
            later = (driving.shift[m + 1], driving.coupling[m + 1]) if m < steps - 1 else ()
            if not np.array_equal(drive, later):
                step = propagator(energies + drive[0][lead], amplitudes * drive[1][lead])
            rows[m, 0] = 1
            rows[m:] = rows[m:] @ step
            u[:, m], rows[:, 0] = rows[:, 0], 0
    return u, (rows[:, 1:] * filled) @ rows[:, 1:].conj().T


def wide_scattering(reservoirs: list[Reservoir], grid: Grid) -> tuple[Array, Array]:
    """u and F of flat, endless bands. Nothing returns from them, so u is diagonal.

    A level at omega gives (exp(-i omega dt) - u) / (omega + i Gamma) to the particle that leaves.
    """
    width = sum(r.plateau for r in reservoirs) / 2
    kept, filled = np.exp(-width * grid.widths[0]), np.zeros(grid.steps + 1, complex)
    for r in reservoirs:
        seen = replace(r, band=Lorentzian(r.band.plateau / width**2, width, -r.shift))
        filled += correlations(seen, grid.times)[1]
    column = (1 + kept**2) * filled[:-1] - kept * (
        filled[1:] + np.r_[filled[1].conj(), filled[:-2]]
    )
    return kept * np.eye(grid.steps), scipy.linalg.toeplitz(column)


def continuum_scattering(
    reservoirs: Sequence[Reservoir | None], grid: Grid, driving: Driving | None
) -> tuple[Array, Array]:
    """u and F to order dt^2, from the correlation functions on the grid."""
    steps, dt = grid.steps, grid.widths[0]
    both = np.zeros((2, steps, steps), complex)
    for lead, reservoir in enumerate(reservoirs):
        if reservoir is None:
            continue
        amplitude = np.full(steps, dt, complex)
        if driving is not None:
            shift = driving.shift[:, lead]
            phases = dt * (np.cumsum(shift) - shift / 2)
            amplitude *= driving.coupling[:, lead] * np.exp(-1j * phases)
        for total, values in zip(both, correlations(reservoir, grid.times[:-1])):
            total += scipy.linalg.toeplitz(values) * np.outer(amplitude, amplitude.conj())
    retarded = np.tril(both.sum(axis=0))
    return np.eye(steps) - retarded + np.diag(retarded.diagonal()) / 2, both[1]


def step_modes(boost: float) -> Array:
    """The circuit's four modes of a step. `boost` raises the weight of leaving the idle state."""
    return boost ** np.array([[-1.0], [1], [1], [-1]]) * _IDLE


def cheapest_circuit(
    state: "GaussianInfluence", epsilon: float, boost: float
) -> tuple[Circuit, Array]:
    """The circuit, in real numbers if possible, and the four modes of a step that it acts on."""
    if abs((projector := state._projector(modes := _REAL @ step_modes(boost))).imag).max() < 1e-10:
        return find_circuit(projector.real, epsilon), modes
    return state.circuit(epsilon, boost=boost), step_modes(boost)


class GaussianInfluence:
    """An uncompressed functional as a Gaussian state. Build it with `gaussian_influence`.

    The modes of a step are: in ket, in bra, out ket, out bra.
    """

    def __init__(
        self,
        reservoirs: Sequence[Reservoir | None],
        grid: Grid,
        driving: Driving | None,
        kernel: str,
    ) -> None:
        entries = 5 * (4.0 * grid.steps) ** 2
        require_memory(entries, f"The Gaussian state of {grid.steps} steps", "Use fewer steps")
        is_simple = all(r.is_flat for r in present(reservoirs)) and kernel == "floquet"
        if any(r.plateau for r in present(reservoirs)) and (driving or not is_simple):
            raise ValueError(
                "The Gaussian state of a WideBand needs kernel='floquet', and no drive, pairing or "
                "merged band of another shape: use method='modes'"
            )
        self.dt, self.steps = float(grid.widths[0]), grid.steps
        one, zero = np.eye(self.steps), np.zeros((self.steps,) * 2)
        # With in ket and out bra taken as holes, the state fills two orbitals per step.
        if kernel == "floquet":
            u, f = floquet_scattering(reservoirs, grid, driving)
            rows = [[one, zero], [one, -u.conj().T], [u, f], [-u, one - f]]
        else:
            u, f = continuum_scattering(reservoirs, grid, driving)
            greater = 2 * one - u - u.conj().T - f
            rows = [[one, zero], [greater, -u.conj().T - f], [u + f, f], [zero, one]]
        self._orbitals = np.stack([np.hstack(row) for row in rows], axis=1)

    @cached_property
    def kernel(self) -> Array:
        """The antisymmetric B. An entry of the IF is, up to a sign and a norm, a Pfaffian of it."""
        holes = np.vstack([self._orbitals[:, 0], self._orbitals[:, 3]])
        kernel = np.zeros((4 * self.steps,) * 2, complex)
        for mode in (1, 2):
            pairs = scipy.linalg.solve(holes.T, self._orbitals[:, mode].T).T
            kernel[mode::4, 0::4] = -pairs[:, : self.steps]
            kernel[mode::4, 3::4] = pairs[:, self.steps :]
        return kernel - kernel.T

    @cached_property
    def correlations(self) -> Array:
        """Lambda_ij = <c_j^+ c_i>, with in ket and out bra taken as holes. A projector."""
        return self._projector(np.eye(4))

    def circuit(self, epsilon: float = DEFAULT_EPSILON, *, boost: float = 1.0) -> Circuit:
        """The Fishman-White circuit at threshold `epsilon`; 0 is exact."""
        modes = step_modes(checks.positive("boost", boost))
        return find_circuit(self._projector(modes), checks.fraction("epsilon", epsilon))

    def _projector(self, modes: Array) -> Array:
        orbitals = (modes @ self._orbitals).reshape(4 * self.steps, -1)
        orthonormal = scipy.linalg.qr(orbitals, mode="economic", overwrite_a=True)[0]
        return orthonormal @ orthonormal.conj().T

    def __repr__(self) -> str:
        return f"<GaussianInfluence of {self.steps} steps, dt={self.dt:g}>"
