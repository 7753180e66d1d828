"""What a lead does to one particle, step by step.

The particle that leaves step m is out_m = sum_n u_mn in_n + sum_k v_mk c_k. The matrices u and
F = v f v^+ fix the whole influence functional.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...common import Array, Grid, report
from ...leads.lead import Driving, Reservoir
from ...leads.measure import Measure
from ...leads.piecewise import bisect
from ...leads.quadrature import correlations, discretise

_ORDER = 24  # this many Gauss nodes follow exp(-i omega t) while half a panel times t is as large
_TAIL_ORDER = 6
_MAX_PANELS = 40
_NEGLIGIBLE = 1e-7


def _levels(reservoir: Reservoir, grid: Grid) -> list[Measure]:
    """The empty and filled levels that stand for `reservoir` until the end of `grid`."""
    if reservoir.band.levels() is not None:
        return list(discretise(reservoir))
    dt, longest = grid.widths[0], 2 * _ORDER / grid.t_max
    low, high = reservoir.band.mesh()[[0, -1]] + reservoir.shift
    edges = bisect(
        np.array([low, high]), lambda mid, half: half > np.maximum(abs(mid) / 2, longest / 2)
    )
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
            if m == steps - 1 or not np.array_equal(
                drive, (driving.shift[m + 1], driving.coupling[m + 1])
            ):
                step = propagator(energies + drive[0][lead], amplitudes * drive[1][lead])
            rows[m, 0] = 1
            rows[m:] = rows[m:] @ step
            u[:, m], rows[:, 0] = rows[:, 0], 0
    return u, (rows[:, 1:] * filled) @ rows[:, 1:].conj().T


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
            amplitude *= driving.coupling[:, lead] * np.exp(
                -1j * dt * (np.cumsum(shift) - shift / 2)
            )
        for total, values in zip(both, correlations(reservoir, grid.times[:-1])):
            total += scipy.linalg.toeplitz(values) * np.outer(amplitude, amplitude.conj())
    retarded = np.tril(both.sum(axis=0))
    return np.eye(steps) - retarded + np.diag(retarded.diagonal()) / 2, both[1]
