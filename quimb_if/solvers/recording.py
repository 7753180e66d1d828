"""One sweep from start to end, with the density matrix and the currents at every step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from quimb.utils import progbar as progress

from ..common.checks import Array, warn
from ..common.memory import require_memory
from ..influence.modes.build import is_complete
from ..influence.modes.track import ModeTrack
from ..influence.options import BuildOptions
from ..leads.fillings import Fermi
from ..network.chain_state import ChainState
from ..network.problem import Problem
from ..network.start import SweepOptions
from ..network.sweep import Sweep
from ..network.timeline import Checkpoint, Timeline

PARTICLE, ENERGY, HEAT = range(3)

_GROWTH_LIMIT = 20.0  # the norm of a stable state stays near one
_NEGATIVE_WARNING, _NEGATIVE_LIMIT = 2e-3, 2e-2
_CURES = ((1.0, 1.0), (0.5, 1.4), (0.2, 2.0), (0.05, 2.0))  # factors on the horizon and on tau

Outcome = TypeVar("Outcome")


class GrowthError(ArithmeticError):
    """The truncated generator has a growing mode."""


@dataclass(frozen=True, eq=False)
class Recording:
    timeline: Timeline
    rho: Array
    currents: Array  # (kind, time, lead, flavour); NaN where the functional cannot tell
    trace_drift: float
    discarded_weight: float
    state_bond: int | None
    end: Checkpoint | None


def watch(sweep: Sweep, allowance: float = 1.0) -> None:
    """Raise if the state has begun to grow. `allowance` is the norm of the operators inserted."""
    if sweep.step % 8 and sweep.step < sweep.timeline.grid.steps:
        return
    on_modes = all(isinstance(bath.track, ModeTrack) for bath in sweep.timeline.baths)
    if not sweep.state.norm() < allowance * (_GROWTH_LIMIT if on_modes else 1e30):
        raise GrowthError(
            f"The truncated influence functional is unstable: the state has grown by "
            f"t={sweep.timeline.grid.times[sweep.step]:g}. Build it with a shorter horizon= or "
            "a larger max_bond, or pass the Lead itself, which cures this by itself"
        )


def cured(
    problem: Problem, options: BuildOptions, run: Callable[[BuildOptions], Outcome]
) -> Outcome:
    """Run, with ever more damped modes for as long as the state grows."""
    rebuildable = options.method == "modes" and (problem.is_continuation or not problem.functionals)
    for horizon, tau in _CURES[:-1] if rebuildable else ():
        try:
            return run(_varied(options, horizon, tau))
        except GrowthError:
            continue
    try:
        return run(_varied(options, *_CURES[-1]) if rebuildable else options)
    except GrowthError as error:
        if not rebuildable:
            raise
        raise GrowthError(
            "The truncated influence functional stays unstable however it is damped: raise "
            "max_bond, or shorten t_max"
        ) from error


def _varied(options: BuildOptions, horizon: float, tau: float) -> BuildOptions:
    return replace(
        options,
        horizon_factor=options.horizon_factor * horizon,
        tau_factor=options.tau_factor * tau,
    )


def record(timeline: Timeline, options: SweepOptions, progbar: bool = False) -> Recording:
    steps, flavours = timeline.grid.steps, len(timeline.flavours)
    require_memory(
        2.0 * (steps + 1) * (4**flavours + timeline.leads * flavours),
        f"The density matrix at {steps + 1} times",
        "Raise dt, or shorten t_max",
    )
    sweep = Sweep(timeline, options)
    rho = np.empty((steps + 1, 2**flavours, 2**flavours), complex)
    currents = np.zeros((3, steps + 1, timeline.leads, flavours))
    unprobed = [bath for bath in timeline.baths if not isinstance(bath.track, ModeTrack)]
    transfers = np.zeros((steps if unprobed else 0, len(timeline.baths)))
    state_bond, drift = 0, 0.0
    for m in progress(range(steps + 1), disable=not progbar, desc="evolve"):
        if m:
            sweep.enter_step()
            for f in {bath.flavour for bath in unprobed}:
                transfers[m - 1, [bath.flavour == f for bath in timeline.baths]] = sweep.transfers(
                    f
                )
            sweep.leave_step()
            watch(sweep)
        sweep.insert(timeline.insertions.get(m, ()))
        now, probed = sweep.observe()
        if not (trace := now.trace().real) > 1e-12:
            raise ValueError(
                f"The trace vanishes at t={timeline.grid.times[m]:g}: a channel has selected an "
                "impossible outcome, or the bond is far too small"
            )
        rho[m], drift = (now + now.conj().T) / (2 * trace), max(drift, abs(now.trace() - 1))
        currents[:2, m] = probed / trace
        state_bond = max(
            state_bond, sweep.state.max_bond if isinstance(sweep.state, ChainState) else 0
        )

    for k, bath in enumerate(timeline.baths):
        mine = currents[:, :, bath.lead_numbers, bath.flavour]
        if isinstance(bath.track, ModeTrack):
            mine[HEAT] = mine[ENERGY] - chemical_potentials(bath.track, steps) * mine[PARTICLE]
        else:
            mine[:] = np.nan
            if bath.track.leads == 1:
                mine[PARTICLE, :, 0] = _rates(transfers[:, k], timeline.grid.widths[0])
    _refuse_slow_growth(timeline, rho)
    end = None if unprobed else sweep.checkpoint()
    return Recording(
        timeline, rho, currents, drift, sweep.state.discarded_weight, state_bond or None, end
    )


def chemical_potentials(track: ModeTrack, steps: int) -> Array:
    """(time, lead), shifts included; NaN for a lead that is not thermal."""
    potentials = [
        0.0 if r is None else r.mu if isinstance(r.filling, Fermi) else np.nan
        for r in track.generator.reservoirs
    ]
    shifts = 0.0 if track.driving is None else track.driving.shift_at_times[: steps + 1]
    return np.array([potentials]) + shifts


def _rates(transfers: Array, dt: float) -> Array:
    """Second-order currents from the particles gained in each step. They start at zero."""
    rates = np.r_[0.0, (transfers[:-1] + transfers[1:]) / (2 * dt)]
    last = 2 * rates[-1] - rates[-2] if len(rates) > 1 else 2 * transfers[0] / dt
    return np.r_[rates, last]


def negativity(rho: Array) -> Array:
    """How far each density matrix is from positive."""
    return -np.concatenate(
        [np.linalg.eigvalsh(rho[k : k + 1024])[:, 0] for k in range(0, len(rho), 1024)]
    )


def _refuse_slow_growth(timeline: Timeline, rho: Array) -> None:
    """A state that leaves the physical range only after the horizon is on its way up."""
    generators = [b.track.generator for b in timeline.baths if isinstance(b.track, ModeTrack)]
    if horizons := [generator.horizon for generator in generators if not is_complete(generator)]:
        late, negative = timeline.grid.times > min(horizons), negativity(rho)
        if late.any() and negative[late].max() > max(_NEGATIVE_LIMIT, 2 * negative[~late].max()):
            raise GrowthError(
                "The truncated influence functional is unstable: the density matrix turns "
                "negative at late times. Build it with a shorter horizon= or a larger max_bond"
            )


def warn_if_unphysical(rho: Array) -> None:
    if (worst := negativity(rho).max()) > _NEGATIVE_WARNING:
        warn(
            f"The result is not converged: its density matrix has the eigenvalue {-worst:.2g}. "
            "Raise max_bond, or pass tol="
        )
