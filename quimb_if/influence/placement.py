"""Finding the modes that leads hang on. On its own modes every lead is a plain one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..common.checks import Array
from ..common.grid import Grid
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
    leads: Sequence[Lead], flavours: tuple[str, ...], voltage: float | None = 0.0
) -> list[Placed]:
    """In as few frames as a greedy search finds. Superconductors stay apart: phases may run.

    A single one whose shift is `voltage` takes in the normal leads at that shift, if they cannot
    tell particles from holes.
    """
    if all(map(is_plain, leads)):
        return [Placed(lead, None, 0) for lead in leads]
    paired = [k for k, lead in enumerate(leads) if is_paired(lead)]
    if voltage and len(flavours) > 2:  # the frame that runs with it leaves the others behind
        voltage = None
    if (
        voltage is not None
        and len(paired) == 1
        and all(_joins(x, leads[paired[0]], voltage) for x in leads)
    ):
        own, pairs = _on_pairs(leads[paired[0]], flavours)
        return [Placed(own if is_paired(x) else shifted(x, -voltage), pairs, 0) for x in leads]
    spans = {k: _spans(lead, flavours) for k, lead in enumerate(leads) if k not in paired}
    groups: list[list[int]] = []
    for k in spans:
        if (
            home := next((g for g in groups if all(_commute(spans[k], spans[j]) for j in g)), None)
        ) is None:
            groups.append(home := [])
        home.append(k)
    found = {
        k: Placed(*_on_pairs(leads[k], flavours), len(groups) + n) for n, k in enumerate(paired)
    }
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
                weight = float(
                    f"{weights[abs(weights - weight) < _ROUNDING * weights[-1]][0]:.13g}"
                )
                band = lead.band if weight == 1 else Scaled(lead.band, weight)  # type: ignore[arg-type]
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
        spans[band] = spans.get(band, 0) + projector  # type: ignore[index,arg-type]
    return spans


def _commute(first: Spans, second: Spans) -> bool:
    return all(
        abs(p @ q - q @ p).max() < _ROUNDING for p in first.values() for q in second.values()
    )


def _common_modes(projectors: list[Array], size: int) -> Array:
    """Rows that lie within or outside each projector, and else as near the flavours as they can."""
    spaces = [np.eye(size, dtype=complex)]
    for projector in projectors:
        pairs = [(space, *np.linalg.eigh(space.conj().T @ projector @ space)) for space in spaces]
        spaces = [
            space @ vectors[:, chosen]
            for space, values, vectors in pairs
            for chosen in (values > 0.5, values <= 0.5)
            if chosen.any()
        ]
    labels = np.sqrt(np.arange(2, size + 2))[:, None]
    modes = np.hstack([x @ np.linalg.eigh(x.conj().T @ (labels * x))[1] for x in spaces]).conj().T
    modes = modes[linear_sum_assignment(-(abs(modes.T).round(9) ** 2))[1]]
    modes = np.where(abs(modes) > _ROUNDING, modes, 0)
    largest = modes[np.arange(size), abs(modes).round(9).argmax(axis=1)]
    return modes * (abs(largest) / largest)[:, None]


def _on_pairs(lead: Lead, flavours: tuple[str, ...]) -> tuple[Lead, Frame]:
    """On (d_up + d_down^+) / sqrt 2 and (d_down - d_up^+) / sqrt 2, with its phase in each d."""
    assert isinstance(order := lead.band, Superconductor) and lead.flavours
    coupling = drives_of(lead)[0]
    z = np.exp(-0.5j * order.phase - 1j * (np.angle(coupling.value) if coupling.is_constant else 0))
    modes = np.array([[z, 0, 0, 1 / z], [0, z, -1 / z, 0]]) / np.sqrt(2)
    bands = dict.fromkeys(lead.flavours, Paired(order.band, order.gap, order.dynes))
    return stand_in(lead, bands, paired=True), Frame(lead.flavours, modes).within(flavours)  # type: ignore[arg-type]


def _joins(lead: Lead, superconductor: Lead, voltage: float) -> bool:
    if lead is superconductor:
        return True
    shifts = [drives_of(x)[1].equals(voltage) for x in (lead, superconductor)]
    if not (is_plain(lead) and is_stationary(superconductor) and shifts[1]):
        return False
    up, down = (reservoir_of(lead, name) for name in superconductor.flavours or ())
    if up is None or up != down:
        return up is down
    is_neutral = isinstance(up.filling, Fermi) and not (up.filling.mu and up.filling.beta)
    return is_neutral and is_stationary(lead) and shifts[0] and is_symmetric(up.band)


def running(frame: Frame, lead: Lead, grid: Grid, gained: float = 0.0) -> Frame:
    """With the phase that a superconductor's drive gives it, after `gained` in earlier runs."""
    coupling, shift = drives_of(lead)
    if not gained and coupling.is_constant and shift.equals(0):
        return frame
    halves = grid.refined(2)
    angles = np.cumsum([gained, *(shift.means(halves) * halves.widths)])
    end = float(angles[-1])
    if not coupling.is_constant:
        angles[::2] -= np.angle(coupling.on_times(grid))
        angles[1::2] -= np.angle(coupling.on_steps(grid))
    return replace(
        frame,
        angles=angles if coupling.is_constant else np.unwrap(angles),
        shifts=shift.on_times(grid),
        gained=end,
    )
