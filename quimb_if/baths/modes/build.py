"""Choosing the horizon and the bond's weights, and warning where they cannot do well."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import COMPLEX_BYTES, available_bytes, require_memory, tuned, warn
from ...leads.lead import Reservoirs, present
from ...leads.weak_spots import lasting_memory
from ..base import Memo
from ..options import BuildOptions
from .fit import Derivative, Modes, fit_modes
from .generator import Generator

_WORK_MATRICES = 8  # of bond x bond numbers, for the exponential and the state


def default_horizon(memo: Memo, reservoirs: Reservoirs, options: BuildOptions) -> float:
    """A fixed multiple of 1 / Gamma, at the strongest coupling that any drive reaches."""
    scale = options.strength * memo.scale(reservoirs)
    return tuned.HORIZON / scale if scale else np.inf


def fitted_modes(memo: Memo, *arguments: Any) -> Modes:
    """Call `fit_modes` once for all runs, and report its misfit to each of them."""
    (modes := memo(fit_modes, *arguments)).report_misfit()
    return modes


def built_generator(
    memo: Memo,
    reservoirs: Reservoirs,
    options: BuildOptions,
    derivatives: tuple[Derivative, ...] = (),
) -> Generator:
    """Fit the modes and choose the bond's states. `options` must have a horizon."""
    if options.max_bond is not None:
        _check_size(options.max_bond, reservoirs)
    options = replace(options, separate=options.separate and len(present(reservoirs)) > 1)
    modes = fitted_modes(memo, reservoirs, options.horizon, options.separate, derivatives)
    return memo(_truncated, reservoirs, modes, options, default_horizon(memo, reservoirs, options))


def lasting_memories(memo: Memo, generators: Iterable[Generator]) -> list[str]:
    """The reasons why these converge badly with the bond, if they do."""
    baths = dict.fromkeys((g.reservoirs, g.horizon) for g in generators if not g.is_complete)
    found = (lasting_memory(present(rs), horizon, memo.scale(rs)) for rs, horizon in baths)
    return list(filter(None, found))


def _truncated(
    reservoirs: Reservoirs, modes: Modes, options: BuildOptions, usual: float
) -> Generator:
    """Choose tau and the rate of the fold, and truncate the modes' Fock space."""
    horizon = options.horizon or usual
    share = float(np.interp(horizon / usual, [1 / 4, 1], [tuned.TAU, tuned.LONG_TAU]))
    tau = min(_tau(modes, share, horizon, options.strength), options.tau_cap)
    limit = int(np.sqrt(available_bytes() / COMPLEX_BYTES / _WORK_MATRICES)) + 2
    size = options.max_bond or limit, options.cutoff_or(1e-3, 1e-14)
    rate = tuned.FOLD_RATE * share / tau
    generator = Generator.truncated(reservoirs, modes, horizon, tau, *size, rate, options.centre)
    if options.max_bond is not None:
        return generator
    if len(generator.bond) > 0.9 * limit:
        _check_size(limit, ())
    return replace(generator, max_bond=len(generator.bond))


def warn_of_memory(reasons: Iterable[str]) -> None:
    for reason in dict.fromkeys(reasons):
        warn(
            f"The influence functional converges badly here, because {reason}, so the lead's "
            "memory does not fade. Errors of some percent can persist at a large max_bond: "
            "check with tol=, or keep the run short"
        )


def _tau(modes: Modes, share: float, horizon: float, strength: float) -> float:
    """The time over which a mode acts, which turns its Hankel value into a weight."""
    if not modes.hankel.size or not strength:
        return horizon
    # At weak coupling the run ends before the coupling's own time.
    return float(min(share / modes.hankel[0], tuned.TAU_CAP * strength * horizon))


def _check_size(max_bond: int, reservoirs: Reservoirs) -> None:
    levels = [reservoir.band.levels() for reservoir in present(reservoirs)]
    if levels and all(each is not None for each in levels):
        max_bond = min(max_bond, 4 ** sum(len(each[0]) for each in levels if each))
    entries = _WORK_MATRICES * float(max_bond) ** 2
    require_memory(entries, f"A bond of {max_bond}", "Lower max_bond, or raise cutoff")
