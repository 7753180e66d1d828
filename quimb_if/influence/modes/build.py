"""Choosing the horizon and the bond's weights, and warning where they cannot do well."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...common.checks import warn
from ...common.memory import COMPLEX_BYTES, available_bytes, require_memory
from ...leads.lead import Reservoir
from ...leads.quadrature import coupling_scale
from ...leads.weak_spots import lasting_memory
from ..options import BuildOptions
from .fit import Modes, fit_modes
from .generator import Generator

HORIZON = 20.0  # in units of 1 / Gamma: the default, unless the problem has a slower scale
_FOLD_RATE = 4.0  # times the largest Hankel value, or what stands for it at weak coupling
_TAU, _LONG_TAU = 0.2, 0.3  # over the largest Hankel value, for short and for long runs
_WORK_MATRICES = 8  # of bond x bond numbers, for the exponential and the state
_COMPLETE = 1e-5  # a bond that discards less weight holds even a lasting memory

Reservoirs = tuple[Reservoir | None, ...]


def present(reservoirs: Reservoirs) -> list[Reservoir]:
    return [reservoir for reservoir in reservoirs if reservoir is not None]


class ModeBuilder:
    """Builds generators, and remembers the fits that several of them share."""

    def __init__(self) -> None:
        self.scale = cache(lambda reservoirs: coupling_scale(present(reservoirs)))
        self._fit = cache(fit_modes)
        self._memory = cache(
            lambda rs, horizon: lasting_memory(present(rs), horizon, self.scale(rs))
        )
        self.generator = cache(self._generator)
        self.doubts: dict[str, None] = {}

    def _generator(
        self,
        reservoirs: Reservoirs,
        duration: float,
        options: BuildOptions,
        *,
        separate: bool = False,
        strength: float = 1.0,
    ) -> Generator:
        """For a run of length `duration`, in which a drive multiplies gamma by up to `strength`."""
        if options.max_bond is not None:
            _check_size(options.max_bond, reservoirs)
        scale = strength * self.scale(reservoirs)
        longest = max(HORIZON / scale, options.slow_horizon) if scale else np.inf
        horizon = (options.horizon or min(duration, longest)) * options.horizon_factor
        separate = separate and len(present(reservoirs)) > 1
        (modes,) = self._fit(reservoirs, horizon, separate=separate)
        share = np.interp(horizon * scale, [HORIZON / 4, HORIZON], [_TAU, _LONG_TAU])
        tau = options.tau_factor * min(_tau(modes, share, horizon, strength), options.tau_cap)
        cutoff = options.cutoff_or(1e-3, 1e-14)
        limit = int(np.sqrt(available_bytes() / COMPLEX_BYTES / _WORK_MATRICES)) + 2
        max_bond = options.max_bond or limit
        rate = options.closed * _FOLD_RATE * float(share) / tau
        centre = options.centre
        generator = Generator.truncated(
            reservoirs, modes, horizon, tau, max_bond, cutoff, rate, centre
        )
        if options.max_bond is None:
            if len(generator.bond) > 0.9 * limit:
                _check_size(limit, ())
            generator = replace(generator, max_bond=len(generator.bond))
        return generator

    def doubt_memory(self, generator: Generator) -> None:
        if not is_complete(generator) and (
            reason := self._memory(generator.reservoirs, generator.horizon)
        ):
            self.doubts[reason] = None

    def rebuilt(self, generator: Generator, options: BuildOptions, separate: bool) -> Generator:
        """The same bath, with the settings that `options` gives and its own for the rest."""
        inherited = replace(
            options,
            max_bond=options.max_bond or (None if options.cutoff else generator.max_bond),
            horizon=options.horizon or generator.horizon,
            tau_cap=generator.tau,
            closed=generator.fold_rate > 0,
            centre=generator.centre,
        )
        separate = separate or len(generator.modes.inputs) > 1
        return self.generator(generator.reservoirs, generator.horizon, inherited, separate=separate)

    def warn(self) -> None:
        for reason in self.doubts:
            warn(
                f"The influence functional converges badly here, because {reason}, so the lead's "
                "memory does not fade. Errors of some percent can persist at a large max_bond: "
                "check with tol=, or keep the run short"
            )
        self.doubts.clear()


def is_built_with(generator: Generator, options: BuildOptions) -> bool:
    names = "max_bond", "cutoff", "horizon"
    same = all(getattr(options, name) in (None, getattr(generator, name)) for name in names)
    return same and options.horizon_factor == options.tau_factor == 1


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


def variants_of(generator: Generator, variants: Sequence[Reservoirs]) -> list[Generator]:
    """Generators for slightly different fillings, on one basis so that they differ smoothly."""
    fits = fit_modes(generator.reservoirs, generator.horizon, variants=variants)[1:]
    settings = (
        generator.horizon,
        generator.tau,
        generator.max_bond,
        generator.cutoff,
        generator.fold_rate,
        generator.centre,
    )
    return [Generator.truncated(rs, modes, *settings) for rs, modes in zip(variants, fits)]
