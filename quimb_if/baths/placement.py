"""Finding the modes that leads hang on. On its own modes every lead is a plain one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..common import Array, Grid
from ..impurity.frames import Frame
from ..leads.bands import BandShape
from ..leads.derived import Paired, Scaled
from ..leads.fillings import Fermi
from ..leads.lead import (
    Lead,
    blocks_of,
    drives_of,
    is_plain,
    is_stationary,
    is_switched_off,
    reservoir_of,
    shifted,
    stand_in,
)
from ..leads.matrices import channels_of
from ..leads.ordered import Ferromagnet, Superconductor, is_symmetric

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_ROUNDING = 1e-11

Spans = dict[BandShape, Array]  # for each band, the projector on the modes that it serves


class Placed(NamedTuple):
    lead: Lead  # plain, with the names of the flavours for the modes of `frame`
    frame: Frame | None
    group: int  # the leads of one group share their frame, and can be merged


def is_paired(lead: object) -> bool:
    band = getattr(lead, "band", None)
    return isinstance(band, Superconductor) and bool(band.gap or band.dynes)


def placed(
    leads: Sequence[Lead],
    flavours: tuple[str, ...],
    voltage: float | None = 0.0,
    joins_normal: bool = True,
) -> list[Placed]:
    """Put the leads on their own modes, in as few bases as a greedy search finds.

    Superconductors whose shift is `voltage` share one if they are alike but for their phases. They
    take in the normal leads at that shift, if those cannot tell particles from holes.
    """
    if all(map(is_plain, leads)):
        return [Placed(lead, None, 0) for lead in leads]
    paired = [k for k, lead in enumerate(leads) if is_paired(lead)]
    if voltage and len(flavours) > 2:  # the frame that runs with it leaves the others behind
        voltage = None
    junctions: list[list[int]] = []
    for k in paired:
        alike = [x for x in junctions if _are_alike(leads[x[0]], leads[k], voltage)]
        junctions += [] if alike else [[]]
        (alike or junctions[-1:])[0].append(k)
    on_pairs = [_on_pairs({k: leads[k] for k in each}, flavours) for each in junctions]
    if voltage is not None and joins_normal and len(junctions) == 1:
        (own, pairs), first = on_pairs[0], leads[paired[0]]
        if all(is_paired(x) or _joins(x, first, voltage) for x in leads):
            moved = (own.get(k) or shifted(x, -voltage) for k, x in enumerate(leads))
            return [Placed(x, pairs, 0) for x in moved]
    spans = {k: _spans(lead, flavours) for k, lead in enumerate(leads) if k not in paired}
    groups: list[list[int]] = []
    for k in spans:
        homes = (g for g in groups if all(_commute(spans[k], spans[j]) for j in g))
        if (home := next(homes, None)) is None:
            groups.append(home := [])
        home.append(k)
    found: dict[int, Placed] = {}
    for number, (own, pairs) in enumerate(on_pairs, len(groups)):
        found |= {k: Placed(lead, pairs, number) for k, lead in own.items()}
    for number, group in enumerate(groups):
        modes = _common_modes([p for k in group for p in spans[k].values()], len(flavours))
        is_turned = np.count_nonzero(modes) > len(modes)
        frame = Frame(flavours, np.hstack([modes, 0 * modes])) if is_turned else None
        for k in group:
            bands = {
                name: band
                for name, mode in zip(flavours, modes)
                for band, projector in spans[k].items()
                if (mode @ projector @ mode.conj()).real > 0.5
            }
            found[k] = Placed(stand_in(leads[k], bands), frame, number)
    return [found[k] for k in range(len(leads))]


def _spans(lead: Lead, flavours: tuple[str, ...]) -> Spans:
    """A mode sum_f u_f d_f has the projector u^* u^T."""
    one, parts = np.eye(len(flavours)), []
    served = one[[flavours.index(name) for name in lead.flavours or flavours]]
    if lead.couples_to:
        channels = np.array([[each.get(name, 0) for name in flavours] for each in lead.couples_to])
        weights, vectors = np.linalg.eigh(channels.conj().T @ channels)
        for weight, vector in zip(weights[::-1], vectors.T[::-1]):
            if weight > _ROUNDING * weights[-1]:
                first = weights[abs(weights - weight) < _ROUNDING * weights[-1]][0]
                weight = float(f"{first:.13g}")
                band = lead.band if weight == 1 else Scaled(lead.band, weight)
                parts.append((band, np.outer(vector, vector.conj())))
    elif blocks := blocks_of(lead):
        for names, matrix in blocks.items():
            rows = one[list(map(flavours.index, names))]
            parts += [(band, rows.T @ x @ rows) for band, x in channels_of(matrix)]
    elif isinstance(magnet := lead.band, Ferromagnet):
        axis = np.array(magnet.axis) / np.abs(magnet.axis).max()
        spin = np.tensordot(axis / np.linalg.norm(axis), _PAULI, 1)
        for band, sign in ((magnet.majority_band, 1), (magnet.minority_band, -1)):
            parts.append((band, served.T @ (np.eye(2) + sign * spin) @ served / 2))
    else:
        bands = lead.band.band if isinstance(lead.band, Superconductor) else lead.band
        for name, row in zip(lead.flavours or flavours, served):
            parts.append((bands[name] if isinstance(bands, dict) else bands, np.diag(row)))
    spans: Spans = {}
    for band, projector in parts:
        spans[band] = spans.get(band, 0) + projector
    return spans


def _commute(first: Spans, second: Spans) -> bool:
    pairs = product(first.values(), second.values())
    return all(abs(p @ q - q @ p).max() < _ROUNDING for p, q in pairs)


def _common_modes(projectors: list[Array], size: int) -> Array:
    """Rows that lie within or outside each projector, and else as near the flavours as they can."""
    spaces = [np.eye(size, dtype=complex)]
    for projector in projectors:
        pairs = [(space, *np.linalg.eigh(space.conj().T @ projector @ space)) for space in spaces]
        parts = (x @ u[:, (values > 0.5) == side] for x, values, u in pairs for side in (1, 0))
        spaces = [x for x in parts if x.size]
    labels = np.sqrt(np.arange(2, size + 2))[:, None]
    modes = np.hstack([x @ np.linalg.eigh(x.conj().T @ (labels * x))[1] for x in spaces]).conj().T
    modes = modes[linear_sum_assignment(-(abs(modes.T).round(9) ** 2))[1]]
    modes = np.where(abs(modes) > _ROUNDING, modes, 0)
    largest = modes[np.arange(size), abs(modes).round(9).argmax(axis=1)]
    return modes * (abs(largest) / largest)[:, None]


def _shape(lead: Any) -> tuple[Array, Array]:
    """Energies that show a superconductor's normal band, and its weight there."""
    band, mesh = lead.band.band, lead.band.band.mesh()
    energies = mesh[:-1] + 0.37 * np.diff(mesh)
    return band.levels() or (energies, band.density(energies))


def _strength(lead: Any, other: Any) -> float:
    """The normal band of `lead` as a multiple of the other's; NaN if their shapes differ."""
    (energies, theirs), band = _shape(other), lead.band.band
    levels, is_discrete = band.levels(), other.band.band.levels() is not None
    if is_discrete != bool(levels) or (levels and not np.array_equal(levels[0], energies)):
        return np.nan
    ours = levels[1] if levels else band.density(energies)
    ratio = ours.sum() / (theirs.sum() or np.nan)
    reach = (x.band.band.mesh()[-1] for x in (lead, other))
    is_alike = abs(ours - ratio * theirs).max() <= 1e-12 * ours.max() and np.isclose(*reach)
    return float(ratio) if is_alike else np.nan


def _are_alike(first: Any, second: Any, voltage: float | None) -> bool:
    """Whether two superconductors differ only in their phases and strengths, for all time."""
    ours, theirs = ((x.band.gap, x.band.dynes, x.beta, x.flavours) for x in (first, second))
    if voltage is None or ours != theirs:
        return False
    are_on = all(is_stationary(x) and not is_switched_off(x) for x in (first, second))
    have_voltage = all(drives_of(x)[1].equals(voltage) for x in (first, second))
    return are_on and have_voltage and _strength(second, first) > 0


def _on_pairs(leads: dict[int, Any], flavours: tuple[str, ...]) -> tuple[dict[int, Lead], Frame]:
    """Put superconductors on (d_up + d_down^+) / sqrt 2 and (d_down - d_up^+) / sqrt 2.

    Their mean phase goes into d.
    """
    first, *others = leads.values()
    couplings = [g.value if (g := drives_of(x)[0]).is_constant else 1.0 for x in leads.values()]
    phases = np.array([x.band.phase for x in leads.values()]) + 2 * np.angle(couplings)
    weights = np.abs(couplings) ** 2 * [1.0, *(_strength(x, first) for x in others)]
    mean = phases[0] + np.angle(weights @ np.exp(1j * (phases - phases[0])))
    z, own = np.exp(-0.5j * mean), {}
    for (k, lead), angle in zip(leads.items(), (phases - mean).tolist()):
        band = Paired(lead.band.band, lead.band.gap, lead.band.dynes, angle)
        own[k] = stand_in(lead, dict.fromkeys(lead.flavours, band), paired=True)
    modes = np.array([[z, 0, 0, 1 / z], [0, z, -1 / z, 0]]) / np.sqrt(2)
    return own, Frame(first.flavours, modes).within(flavours)


def _joins(lead: Lead, superconductor: Lead, voltage: float) -> bool:
    shifts = [drives_of(x)[1].equals(voltage) for x in (lead, superconductor)]
    if not (is_plain(lead) and is_stationary(superconductor) and shifts[1]):
        return False
    up, down = (reservoir_of(lead, name) for name in superconductor.flavours or ())
    if up is None or up != down:
        return up is down
    is_neutral = isinstance(up.filling, Fermi) and not (up.filling.mu and up.filling.beta)
    return is_neutral and is_stationary(lead) and shifts[0] and is_symmetric(up.band)


def running(frame: Frame, lead: Lead, grid: Grid, gained: float = 0.0) -> Frame:
    """The frame with the phase that a superconductor's drive gives it, after `gained` before."""
    coupling, shift = drives_of(lead)
    if not gained and coupling.is_constant and shift.equals(0):
        return frame
    halves = grid.refined(2)
    angles = np.cumsum([gained, *(shift.means(halves) * halves.widths)])
    end = float(angles[-1])
    if not coupling.is_constant:
        angles[::2] -= np.angle(coupling.on_times(grid))
        angles[1::2] -= np.angle(coupling.on_steps(grid))
    angles = angles if coupling.is_constant else np.unwrap(angles)
    return replace(frame, angles=angles, shifts=shift.on_times(grid), gained=end)
