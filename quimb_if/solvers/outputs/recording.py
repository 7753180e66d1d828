"""One sweep from start to end, with the density matrix and the currents at the steps asked for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ...common import Array, progress, require_memory
from ...engine.currents import Measurement, interpreted
from ...engine.sweep import Sweep
from ...impurity.operators import flavour_index, occupations
from ...leads.fillings import Fermi
from ...slices.timeline import Timeline
from ..setup.problem import Problem
from .guards import refuse_slow_growth, watch

PARTICLE, ENERGY, HEAT = range(3)
_BATCH = 2048  # entries of rho that are worked out together


class Recording(NamedTuple):
    """What one sweep has seen of the impurity."""

    rho: Array
    currents: Array  # (kind, time, lead, flavour); NaN where the functional cannot tell
    trace_drift: float
    discarded_weight: float
    settings: dict[str, Any]


def record(sweep: Sweep, wanted: Array) -> Recording:
    """Run a sweep to its end, and record the `wanted` steps, which may come in any order."""
    timeline, (steps, order) = sweep.timeline, np.unique(wanted, return_inverse=True)
    last, flavours = timeline.grid.steps, len(timeline.flavours)
    entries = 2.0 * len(steps) * (timeline.dimension**2 + timeline.leads * flavours)
    job = f"The density matrix at {len(steps)} times"
    require_memory(entries, job, "Raise dt, or shorten t_max")
    rho = np.empty((len(steps), timeline.dimension, timeline.dimension), complex)
    currents = np.zeros((3, len(steps), timeline.leads, flavours))
    unprobed = {x.flavour for x in timeline.on_wires if not (x.influence.basis or timeline.frames)}
    transfers = np.zeros((last if unprobed else 0, len(timeline.on_wires)))
    # A current without a probe comes from the steps on both sides, and at the end from three.
    counted = {*steps, *(steps - 1), *range(last - 3, last)} if unprobed else ()
    state_bond, drift, k, measurements, marks = 0, 0.0, 0, list[Measurement](), set(steps.tolist())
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
            measurements.append(sweep.measure())
        if measurements and (m == last or len(measurements) * timeline.dimension**2 >= _BATCH):
            batch = slice(k, k := k + len(measurements))
            rho[batch], currents[:2, batch], strayed = observed(timeline, measurements)
            drift, measurements = max(drift, strayed), []
    add_heat(timeline, currents, steps)
    for a, each in enumerate(timeline.on_wires):
        if not each.influence.basis:
            mine = currents[:, :, each.lead_numbers, each.flavour]
            currents[:, :, each.lead_numbers, slice(None) if each.frame else each.flavour] = np.nan
            if each.influence.leads == 1 and not timeline.frames:
                mine[PARTICLE, :, 0] = _rates(transfers[:, a], timeline.grid.widths[0])[steps]
    for each in (x for x in timeline.attachments if not x.influence.generator):
        currents[ENERGY:, :, each.lead_numbers] = np.nan
    refuse_slow_growth(timeline, timeline.grid.times[steps], rho)
    chosen = slice(None) if np.array_equal(steps, wanted) else order
    settings = settings_of(timeline, state_bond)
    discarded = sweep.state.discarded_weight
    return Recording(rho[chosen], currents[:, chosen], drift, discarded, settings)


def settings_of(timeline: Timeline, state_bond: int) -> dict[str, Any]:
    """The parameters of a run, as a result shows them."""
    bond = max((len(x.influence.widest_bond) for x in timeline.on_operators), default=1)
    rare = {"boson_bond": bond, "levels": timeline.dimension >> len(timeline.flavours)}
    return {
        "dt": float(timeline.grid.widths.max()),
        "max_bond": max((len(each.widest_bond) for each in timeline.influences), default=1),
        "horizon": min((generator.horizon for generator in timeline.generators), default=None),
        "state_bond": state_bond or None,
    } | {name: size for name, size in rare.items() if size > 1}


def record_mean_currents(sweep: Sweep, wanted: Array) -> Recording:
    """Record, but drop the part of the currents that flips its sign from step to step.

    The weights are those of (1 + z)^2 (2 - z) / 4 on the last steps, exact for a straight line.
    """
    found = record(sweep, np.concatenate([wanted - lag * (wanted > 2) for lag in (0, 1, 3)]))
    now, before, earlier = np.split(found.currents, 3, axis=1)
    smooth = (2 * now + 3 * before - earlier) / 4
    return found._replace(rho=found.rho[: len(wanted)], currents=smooth)


def observed(timeline: Timeline, measurements: list[Measurement]) -> tuple[Array, Array, float]:
    """rho and the probed currents, normalised, and how far the trace was from one."""
    rho, currents = interpreted(timeline, measurements)
    traces = np.trace(rho, 0, 1, 2)[:, None, None]
    if not (is_alive := traces.real > 1e-12).all():
        time = timeline.grid.times[measurements[is_alive.argmin()].step]
        raise ValueError(f"The trace vanishes by t={time:g}: raise max_bond")
    rho = (rho + rho.conj().swapaxes(1, 2)) / (2 * traces.real)
    return rho, currents / traces.real, float(abs(traces - 1).max())


def at_rest(timeline: Timeline, seen: Measurement, dominant: int | None) -> tuple[Array, Array]:
    """rho and the currents of all three kinds. Those of a `dominant` lead balance the others."""
    currents = np.zeros((3, 1, timeline.leads, len(timeline.flavours)))
    (rho,), currents[:2], _ = observed(timeline, [seen])
    if dominant is not None:
        filled, totals = occupations(currents.shape[-1], len(rho)), currents[:, 0].sum(axis=1)
        changes = np.subtract(*filled[np.argwhere(timeline.linking.any(axis=0)).T])
        kept = null_space(np.vstack([np.unique(changes, axis=0), 0 * filled[0]]))
        # Each number that the impurity keeps must balance, and so must its energy.
        currents[PARTICLE, 0, dominant] -= kept @ (kept.T @ totals[PARTICLE])
        currents[ENERGY, 0, dominant] -= totals[ENERGY].mean()
    add_heat(timeline, currents, np.zeros(1, int))
    return rho, currents[:, 0]


def add_heat(timeline: Timeline, currents: Array, steps: Array) -> None:
    """The energy less mu times the particles; NaN for a lead that is not thermal."""
    potentials, condensates = np.zeros((2, *currents.shape[1:]))
    for each in timeline.on_wires:
        if not (influence := each.influence).generator:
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


def flow(currents: Array, kind: int, lead: int, flavour: int | None) -> Any:
    """One kind of current out of a lead, into one flavour or all. It raises if unknown."""
    flows = currents[..., lead, :][..., slice(None) if flavour is None else [flavour]].sum(axis=-1)
    if np.isnan(flows[PARTICLE]).any():
        raise ValueError(
            "A merged influence functional tells its leads apart only as the 'modes' builder "
            "made it: use merge=False, or one functional for each lead. On a long chain, and "
            "beside a shared lead, a tilted magnet or a superconductor, currents need "
            "method='modes', unchanged"
        )
    if np.isnan(flows[min(kind, ENERGY)]).any():
        raise ValueError(
            "Energy and heat currents need method='modes', and a functional that has not "
            "been compressed or otherwise changed. A TwoTimeLead has none"
        )
    if np.isnan(flows[kind]).any():
        raise ValueError("A lead with occupation= has no mu, so no heat: use energy_current")
    return flows[kind][()]


def flavour_of_flow(
    problem: Problem | None, flavours: Sequence[str], lead: int, name: str | None
) -> int | None:
    """The number of the flavour whose current is asked for, if any is."""
    if name is not None and problem and any(x.first_lead == lead for x in problem.on_operators):
        raise ValueError(
            f"lead={lead} hangs on an operator, so it has no flavours: leave flavour out"
        )
    return None if name is None else flavour_index(flavours, name)
