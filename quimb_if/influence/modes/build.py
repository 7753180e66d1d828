"""Choosing the horizon and the bond's weights, and warning where they cannot do well."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...common.calibration import FOLD_RATE, HORIZON, LARGEST_BOSON_BOND, LONG_TAU, TAU
from ...common.convergence import warn
from ...common.memory import COMPLEX_BYTES, available_bytes, require_memory
from ...leads.lead import Reservoir
from ...leads.quadrature import coupling_scale
from ...leads.weak_spots import lasting_memory
from ..bosons.generator import BosonGenerator
from ..options import BuildOptions
from .fit import Derivative, Modes, fit_modes
from .generator import Generator

_WORK_MATRICES = 8  # of bond x bond numbers, for the exponential and the state
_COMPLETE = 1e-5  # a bond that discards less weight holds even a lasting memory

Reservoirs = tuple[Reservoir | None, ...]


def present(reservoirs: Reservoirs) -> list[Reservoir]:
    return [reservoir for reservoir in reservoirs if reservoir is not None]


class ModeBuilder:
    """Builds generators, and remembers them and the fits that they share."""

    def __init__(self) -> None:
        self._scale, self._fit = cache(coupling_scale), cache(fit_modes)
        self._truncated = cache(_truncated)
        self.remembered = cache(lambda make, *arguments: make(*arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return ModeBuilder, ()

    def scale(self, reservoirs: Iterable[Reservoir | None]) -> float:
        """Gamma of these reservoirs together."""
        return self._scale(tuple(filter(None, reservoirs)))

    def default_horizon(self, reservoirs: Reservoirs, options: BuildOptions) -> float:
        scale = options.strength * self.scale(reservoirs)
        return HORIZON / scale if scale else np.inf

    def generator(
        self,
        reservoirs: Reservoirs,
        options: BuildOptions,
        derivatives: tuple[Derivative, ...] = (),
    ) -> Generator:
        """`options` must have a horizon. See `fit_modes` for `derivatives`."""
        if options.max_bond is not None:
            _check_size(options.max_bond, reservoirs)
        options = replace(options, separate=options.separate and len(present(reservoirs)) > 1)
        modes = self._modes(reservoirs, options.horizon, options.separate, derivatives)
        return self._truncated(
            reservoirs, modes, options, self.default_horizon(reservoirs, options)
        )

    def boson_generator(
        self, reservoir: Reservoir, strength: float, options: BuildOptions
    ) -> BosonGenerator:
        """`options` must have a horizon."""
        modes = self._modes((reservoir,), options.horizon, False, ())
        size = options.max_bond or LARGEST_BOSON_BOND, options.cutoff_or(1e-3, 0.0)
        return self.remembered(
            BosonGenerator.truncated, reservoir, modes, options.horizon, strength, *size
        )

    def _modes(self, *problem: Any) -> Modes:
        (modes := self._fit(*problem)).report_misfit()
        return modes

    def lasting_memories(self, generators: Iterable[Generator]) -> list[str]:
        """Why these converge badly with the bond, if they do."""
        baths = dict.fromkeys((g.reservoirs, g.horizon) for g in generators if not is_complete(g))
        found = (lasting_memory(present(rs), horizon, self.scale(rs)) for rs, horizon in baths)
        return list(filter(None, found))


def _truncated(
    reservoirs: Reservoirs, modes: Modes, options: BuildOptions, default_horizon: float
) -> Generator:
    horizon = options.horizon or default_horizon
    share = float(np.interp(horizon / default_horizon, [1 / 4, 1], [TAU, LONG_TAU]))
    tau = min(_tau(modes, share, horizon, options.strength), options.tau_cap)
    limit = int(np.sqrt(available_bytes() / COMPLEX_BYTES / _WORK_MATRICES)) + 2
    size = options.max_bond or limit, options.cutoff_or(1e-3, 1e-14)
    rate = FOLD_RATE * share / tau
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


def options_of(generator: Generator) -> BuildOptions:
    """Those that build it again."""
    return BuildOptions(
        max_bond=generator.max_bond,
        horizon=generator.horizon,
        tau_cap=generator.tau,
        centre=generator.centre,
        separate=len(generator.modes.inputs) > 1,
    )


def is_built_with(generator: Generator, options: BuildOptions) -> bool:
    names = "max_bond", "cutoff", "horizon"
    return (
        all(getattr(options, name) in (None, getattr(generator, name)) for name in names)
        and generator.is_separate >= options.separate
        and generator.tau <= options.tau_cap
    )


def is_complete(generator: Generator) -> bool:
    return generator.discarded_weight < _COMPLETE


def _tau(modes: Modes, share: float, horizon: float, strength: float) -> float:
    """The time over which a mode acts, which turns its Hankel value into a weight."""
    if not modes.hankel.size or not strength:
        return horizon
    # At weak coupling the run ends before the coupling's own time.
    return float(min(share / modes.hankel[0], strength * horizon / 4))


def _check_size(max_bond: int, reservoirs: Reservoirs) -> None:
    levels = [reservoir.band.levels() for reservoir in present(reservoirs)]
    if levels and all(each is not None for each in levels):
        max_bond = min(max_bond, 4 ** sum(len(each[0]) for each in levels if each))
    entries = _WORK_MATRICES * float(max_bond) ** 2
    require_memory(entries, f"A bond of {max_bond}", "Lower max_bond, or raise cutoff")
