"""Watching a run for growth and for unphysical states, and curing what can be cured."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..common.checks import Array, warn
from ..engine.sweep import Sweep
from ..influence.modes.build import is_complete
from ..influence.options import BuildOptions
from ..slices.timeline import Timeline
from .problem import Problem

_GROWTH_LIMIT = 20.0  # the norm of a stable state stays near one
_NEGATIVE_WARNING, _NEGATIVE_LIMIT = 2e-3, 2e-2
_CURES = ((1.0, 1.0), (0.5, 1.4), (0.2, 2.0), (0.05, 2.0))  # factors on the horizon and on tau

Outcome = TypeVar("Outcome")


class GrowthError(ArithmeticError):
    """The truncated generator has a growing mode."""


def watch(sweep: Sweep, allowance: float = 1.0, *, last: bool = False) -> None:
    """Raise if the state has begun to grow. `allowance` is the norm of the operators inserted.

    Off the host it looks only at the `last` step, so that nothing waits for the device.
    """
    if not last and (sweep.step % 8 or sweep.state.spine[0].data.backend != "numpy"):
        return
    on_modes = len(sweep.timeline.generators) == len(sweep.timeline.attachments)
    if not float(sweep.state.norm()) < allowance * (_GROWTH_LIMIT if on_modes else 1e30):
        raise GrowthError(
            f"The truncated influence functional is unstable: the state has grown by "
            f"t={sweep.timeline.grid.times[sweep.step]:g}. Build it with a shorter horizon= or "
            "a larger max_bond, or pass the Lead itself, which cures this by itself"
        )


def cured(
    problem: Problem, options: BuildOptions, run: Callable[[BuildOptions], Outcome]
) -> Outcome:
    """Run, with ever more damped modes for as long as the state grows."""
    rebuildable = options.method == "modes" and (
        problem.continuation or not problem.leads.functionals
    )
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


def negativity(rho: Array) -> Array:
    """How far each density matrix is from positive."""
    return -np.concatenate(
        [np.linalg.eigvalsh(rho[k : k + 1024])[:, 0] for k in range(0, len(rho), 1024)]
    )


def refuse_slow_growth(timeline: Timeline, times: Array, rho: Array) -> None:
    """A state that leaves the physical range only after the horizon is on its way up."""
    horizon = min((g.horizon for g in timeline.generators if not is_complete(g)), default=np.inf)
    if (late := times > horizon).any():
        negative = negativity(rho)
        if negative[late].max() > max(_NEGATIVE_LIMIT, 2 * negative[~late].max(initial=0.0)):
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
