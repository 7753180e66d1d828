"""Watching a run for growth, for a frozen state and for an unphysical one."""

import numpy as np

from ...common import Array, in_batches, warn
from ...engine.sweep import Sweep
from ...impurity.model import energy_scale
from ...slices.timeline import Timeline
from ..setup.levels import ModeLevels

_GROWTH_LIMIT = 20.0  # the norm of a stable state stays near one
_NEGATIVE_WARNING, _NEGATIVE_LIMIT = 2e-3, 2e-2
_FREEZING, _FROZEN = 0.03, 0.02
_FULL = 1e-3


class GrowthError(ArithmeticError):
    """The truncated generator has a growing mode."""


def watch(sweep: Sweep, allowance: float = 1.0, *, last: bool = False) -> None:
    """Raise if the state has begun to grow. `allowance` is the norm of the operators inserted.

    Off the host it looks only at the `last` step, so that nothing waits for the device.
    """
    if not last and (sweep.step % 8 or not sweep.options.is_on_host):
        return
    on_modes = all(each.basis for each in sweep.timeline.influences)
    size, limit = sweep.norm(), allowance * (_GROWTH_LIMIT if on_modes else 1e30)
    boosts = (np.max(g.boosts, initial=1) > 1 for g in sweep.timeline.generators)
    if size >= limit and (sweep.others or any(boosts)):  # their modes may be large, and harmless
        size = float(np.linalg.norm(sweep.rho()))
    if not size < limit:
        raise GrowthError(
            f"The truncated influence functional is unstable: the state has grown by "
            f"t={sweep.timeline.grid.times[sweep.step]:g}. Give a shorter horizon= or a larger "
            "max_bond"
        )
    # A cutoff above what one step adds to the state removes it in every step.
    if last and (cutoff := sweep.options.state_cutoff) and sweep.truncation:
        energy = energy_scale(sweep.timeline.hamiltonians, len(sweep.timeline.flavours))
        angle = min(energy * sweep.timeline.grid.widths.max(), 1)
        if cutoff > _FREEZING * angle and sweep.state.discarded_weight * sweep.step > _FROZEN**2:
            warn(
                f"state_cutoff={cutoff:g} cuts off much of what a step adds, which freezes the "
                f"dynamics: leave it out, or give about {_FREEZING / 10 * angle:.1g}"
            )


def negativity(rho: Array) -> Array:
    """How far each density matrix is from positive."""
    return -in_batches(lambda x: np.linalg.eigvalsh(x)[:, 0], rho, 4 * rho.shape[-1] ** 2)


def refuse_slow_growth(timeline: Timeline, times: Array, rho: Array) -> None:
    """A state that leaves the physical range only after the horizon is on its way up."""
    horizon = min((g.horizon for g in timeline.generators if not g.is_complete), default=np.inf)
    if (late := times > horizon).any():
        negative = negativity(rho)
        if negative[late].max() > max(_NEGATIVE_LIMIT, 2 * negative[~late].max(initial=0.0)):
            raise GrowthError(
                "The truncated influence functional is unstable: the density matrix turns "
                "negative at late times. Give a shorter horizon= or a larger max_bond"
            )


def warn_if_unphysical(rho: Array) -> None:
    if (worst := negativity(rho).max()) > _NEGATIVE_WARNING:
        warn(
            f"The result is not converged: its density matrix has the eigenvalue {-worst:.2g}. "
            "Raise max_bond, or pass tol="
        )


def warn_if_full(levels: ModeLevels, rho: Array) -> None:
    """Warn of a top level that fills, which is all that a run at fixed parameters knows of it."""
    if (weight := levels.now.top_weight(rho)) > _FULL:
        warn(f"The top level of a mode fills to {weight:.2g}: give it more levels, or pass tol=")
