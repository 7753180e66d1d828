"""One sweep from start to end, with the density matrix and the currents at the steps asked for."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ...common import progress
from ...common.checks import Array
from ...common.memory import require_memory
from ...engine.glances import Glance, interpreted
from ...engine.sweep import Sweep
from ...impurity.operators import occupations
from ...influence.modes.influence import ModeInfluence
from ...leads.fillings import Fermi
from ...slices.timeline import Timeline
from .guards import refuse_slow_growth, watch

PARTICLE, ENERGY, HEAT = range(3)
_BATCH = 2048  # entries of rho that are worked out together


class Recording(NamedTuple):
    rho: Array
    currents: Array  # (kind, time, lead, flavour); NaN where the functional cannot tell
    trace_drift: float
    discarded_weight: float
    settings: dict[str, Any]


def record(sweep: Sweep, wanted: Array) -> Recording:
    """`wanted` lists steps, in any order."""
    timeline, (steps, order) = sweep.timeline, np.unique(wanted, return_inverse=True)
    last, flavours = timeline.grid.steps, len(timeline.flavours)
    require_memory(
        2.0 * len(steps) * (timeline.dimension**2 + timeline.leads * flavours),
        f"The density matrix at {len(steps)} times",
        "Raise dt, or shorten t_max",
    )
    rho = np.empty((len(steps), timeline.dimension, timeline.dimension), complex)
    currents = np.zeros((3, len(steps), timeline.leads, flavours))
    unprobed = {
        each.flavour
        for each in timeline.attachments
        if not (each.influence.basis or timeline.frames)
    }
    transfers = np.zeros((last if unprobed else 0, len(timeline.attachments)))
    # A current without a probe comes from the steps on both sides, and at the end from three.
    counted = {*steps, *(steps - 1), *range(last - 3, last)} if unprobed else ()
    state_bond, drift, k, glances, marks = 0, 0.0, 0, list[Glance](), set(steps.tolist())
    for m in progress.counted(range(last + 1), "evolve", last + 1):
        if m - 1 in counted and m:
            sweep.enter_step()
            transfers[m - 1] = sweep.transfers(sorted(unprobed))
            sweep.leave_step()
        elif m:
            sweep.advance()
        if m:
            watch(sweep, last=m == last)
            state_bond = max(state_bond, sweep.state_bond)
        sweep.insert()
        if m in marks:
            glances.append(sweep.glance())
        if glances and (m == last or len(glances) * timeline.dimension**2 >= _BATCH):
            batch = slice(k, k := k + len(glances))
            rho[batch], currents[:2, batch], strayed = observed(timeline, glances)
            drift, glances = max(drift, strayed), []
    add_heat(timeline, currents, steps)
    for a, each in enumerate(timeline.attachments):
        if each.influence.basis and not isinstance(each.influence, ModeInfluence):
            currents[ENERGY:, :, each.lead_numbers] = np.nan
        if not each.influence.basis:
            mine = currents[:, :, each.lead_numbers, each.flavour]
            currents[:, :, each.lead_numbers, slice(None) if each.frame else each.flavour] = np.nan
            if each.influence.leads == 1 and not timeline.frames:
                mine[PARTICLE, :, 0] = _rates(transfers[:, a], timeline.grid.widths[0])[steps]
    currents[ENERGY:, :, [x.lead for x in timeline.bosons if not x.influence.generator]] = np.nan
    refuse_slow_growth(timeline, timeline.grid.times[steps], rho)
    chosen = slice(None) if np.array_equal(steps, wanted) else order
    settings = {
        "dt": float(timeline.grid.widths.max()),
        "max_bond": max((len(each.widest_bond) for each in timeline.influences), default=1),
        "horizon": min((generator.horizon for generator in timeline.generators), default=None),
        "state_bond": state_bond or None,
    } | boson_settings(timeline)
    return Recording(
        rho[chosen], currents[:, chosen], drift, sweep.state.discarded_weight, settings
    )


def boson_settings(timeline: Timeline) -> dict[str, int]:
    bond = max((len(x.influence.widest_bond) for x in timeline.bosons), default=1)
    found = {"boson_bond": bond, "levels": timeline.dimension >> len(timeline.flavours)}
    return {name: size for name, size in found.items() if size > 1}


def record_mean_currents(sweep: Sweep, wanted: Array) -> Recording:
    """Without the part of the currents that flips its sign from step to step.

    The weights are those of (1 + z)^2 (2 - z) / 4 on the last steps, exact for a straight line.
    """
    found = record(sweep, np.concatenate([wanted - lag * (wanted > 2) for lag in (0, 1, 3)]))
    now, before, earlier = np.split(found.currents, 3, axis=1)
    return found._replace(
        rho=found.rho[: len(wanted)], currents=(2 * now + 3 * before - earlier) / 4
    )


def observed(timeline: Timeline, glances: list[Glance]) -> tuple[Array, Array, float]:
    """rho and the probed currents, normalised, and how far the trace was from one."""
    rho, currents = interpreted(timeline, glances)
    traces = np.trace(rho, 0, 1, 2)[:, None, None]
    if not (is_alive := traces.real > 1e-12).all():
        time = timeline.grid.times[glances[is_alive.argmin()].step]
        raise ValueError(f"The trace vanishes by t={time:g}: raise max_bond")
    rho = (rho + rho.conj().swapaxes(1, 2)) / (2 * traces.real)
    return rho, currents / traces.real, float(abs(traces - 1).max())


def at_rest(sweep: Sweep, dominant: int | None) -> tuple[Array, Array]:
    """rho and the currents of all three kinds. Those of a `dominant` lead balance the others."""
    currents = np.zeros((3, 1, sweep.timeline.leads, len(sweep.timeline.flavours)))
    (rho,), currents[:2], _ = observed(sweep.timeline, [sweep.glance()])
    if dominant is not None:
        filled, totals = occupations(currents.shape[-1], len(rho)), currents[:, 0].sum(axis=1)
        changes = np.subtract(*filled[np.argwhere(sweep.timeline.linking.any(axis=0)).T])
        kept = null_space(np.vstack([np.unique(changes, axis=0), 0 * filled[0]]))
        # Each number that the impurity keeps must balance, and so must its energy.
        currents[PARTICLE, 0, dominant] -= kept @ (kept.T @ totals[PARTICLE])
        currents[ENERGY, 0, dominant] -= totals[ENERGY].mean()
    add_heat(sweep.timeline, currents, np.zeros(1, int))
    return rho, currents[:, 0]


def add_heat(timeline: Timeline, currents: Array, steps: Array) -> None:
    """The energy less mu times the particles; NaN for a lead that is not thermal."""
    potentials, condensates = np.zeros((2, *currents.shape[1:]))
    for each in timeline.attachments:
        if not isinstance(influence := each.influence, ModeInfluence):
            continue
        served = slice(None) if each.frame else [each.flavour]
        for k, r in enumerate(influence.generator.reservoirs):
            if r is not None:
                mu = r.mu if isinstance(r.filling, Fermi) else np.nan
                shift = influence.driving.shift_at_times[steps, k, None] if influence.driving else 0
                potentials[:, each.first_lead + k, served] = mu + shift
                if each.frame and each.frame.shifts is not None:
                    condensates[:, each.first_lead + k] = each.frame.shifts[steps, None]
    # A superconductor's probe counts energies from its condensate.
    currents[HEAT] = currents[ENERGY] - potentials * currents[PARTICLE]
    currents[ENERGY] += condensates * currents[PARTICLE]


def _rates(transfers: Array, dt: float) -> Array:
    """Second-order currents from the particles gained in each step. They start at zero."""
    rates = np.r_[0.0, (transfers[:-1] + transfers[1:]) / (2 * dt)]
    last = 2 * rates[-1] - rates[-2] if len(rates) > 1 else 2 * transfers[0] / dt
    return np.r_[rates, last]
