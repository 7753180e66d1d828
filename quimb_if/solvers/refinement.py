"""Outputs that a result works out on demand, with errors of their own.

Spectra, energy flows and noise converge more slowly than rho. Under a tolerance each of them
climbs its own ladder of bonds, on which the result's history is run again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..common import checks, progress
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..influence.modes.build import ModeBuilder, present
from ..influence.modes.generator import Generator
from ..influence.options import BuildOptions
from ..leads.quadrature import coupling_scale
from . import ladder
from .history import History, Rebuild, on_grid
from .horizon import Slowest
from .ladder import Sample, largest
from .recording import at_rest, record, record_mean_currents
from .steady.spectra import Spectra
from .steady.stationary import Stationary, resting_sweep

# In tolerances: what an output aims at while the bond is cheap, and what it must reach by then.
_AIM, _ALLOWED, _COSTLY_BOND = 3.0, 30.0, 768
_SOLVERS = 1e-4  # what resolvents, quadrature and differences leave, in an output's unit
_COUNTING_BOND = 256  # below it merged leads lack the counting field's own modes


@dataclass(frozen=True, eq=False)
class Control:
    """What a result remembers of how it was found. `tol` is None for a plain run."""

    tol: float | None = None
    largest_bond: int = 0
    coarse: History | None = None  # at twice the step
    slowest: Slowest = Slowest()
    skips_far_states: bool = False
    loosens_state: bool = False  # the state's cutoff is one of the errors


class Settings(NamedTuple):
    """How a version differs from the result's own run."""

    bond: int
    separate: bool = False  # each lead can be counted by itself
    longer_horizon: bool = False
    coarse: bool = False
    looser: bool = False


def unchanged(generator: Generator) -> Generator:
    return generator


@dataclass(eq=False)
class Version:
    """A result's history on the bonds that `rebuild` gives. Each part is run when it is needed."""

    history: History
    like: Checkpoint
    rebuild: Rebuild
    hamiltonian: Array | None = None  # of a steady state
    steps: Array | None = None  # of the last segment, at which a run was read
    mean_currents: bool = False
    earlier: "Version | None" = None  # from whose steady state the solver starts
    arrays: SweepOptions | None = None  # in which it works

    def knowing(self, **parts: Any) -> "Version":
        self.__dict__.update(parts)
        return self

    def varied(self, rebuild: Rebuild) -> "Version":
        return replace(self, like=self.end, rebuild=cache(rebuild), earlier=self)

    @cached_property
    def generators(self) -> list[Generator]:
        return list(map(self.rebuild, self.like.generators))

    @cached_property
    def left_out(self) -> float:
        weight = max((generator.discarded_weight for generator in self.generators), default=0.0)
        return weight if weight > 1e-13 else 0.0

    @cached_property
    def model(self) -> Stationary:
        attachments = on_grid(self.like.attachments, self.generators, Grid(np.ones(1)))
        earlier = vars(self.earlier).get("model") if self.earlier else None
        return Stationary(self.like.flavours, self.hamiltonian, attachments, self.arrays, earlier)

    @cached_property
    def end(self) -> Checkpoint:
        if self.history.segments:
            return self.history.replay(self.like, self.rebuild)
        return self.model.checkpoint()

    @cached_property
    def spectra(self) -> Spectra:
        if self.history.segments:
            last = self.history.segments[-1]
            cut = SweepOptions(last.max_state_bond, last.state_cutoff)
            return Spectra(self.end, self.hamiltonian, None, last.grid.widths[0], cut)
        return Spectra(self.end, self.hamiltonian, self.model)

    @cached_property
    def _last_start(self) -> Checkpoint | Array:
        return self.history.replay(self.like, self.rebuild, skip_last=True)

    def last_sweep(self, counting: Array | None = None) -> Sweep:
        return self.history.segments[-1].sweep(
            self.like, self.generators, self._last_start, counting
        )

    @cached_property
    def currents(self) -> Array:
        """As the bond's probes read them."""
        if not self.history.segments:
            return at_rest(resting_sweep(self.end, self.hamiltonian))[1]
        sweep, run = self.last_sweep(), record_mean_currents if self.mean_currents else record
        if self.steps is None:
            return run(sweep, np.array([sweep.timeline.grid.steps])).currents[:, 0]
        return run(sweep, self.steps).currents


@dataclass(eq=False)
class Refiner:
    """The versions of one result. `own` is the one that it was read from."""

    own: Version
    control: Control
    _versions: dict[Settings, Version] = field(default_factory=dict)
    _builder: ModeBuilder = field(default_factory=ModeBuilder)

    @cached_property
    def bond(self) -> int:
        return max((generator.max_bond for generator in self.own.generators), default=1)

    @cached_property
    def gamma(self) -> float:
        """The unit of rates."""
        homes, found = self.own.like.state.homes, dict[int, list]()
        for home, generator in zip(homes, self.own.generators):
            found.setdefault(home, []).extend(present(generator.reservoirs))
        return max(map(coupling_scale, set(map(tuple, found.values()))), default=0.0) or 1.0

    def at(self, settings: Settings) -> Version:
        if settings == Settings(self.bond):
            return self.own
        if settings not in self._versions:
            history, steps = self.own.history, self.own.steps
            if settings.coarse and self.control.coarse:
                history, steps = self.control.coarse, None if steps is None else steps // 2
            options = BuildOptions(
                max_bond=settings.bond, horizon_factor=1.0 + settings.longer_horizon
            )
            below = settings._replace(bond=settings.bond // 2)
            self._versions[settings] = replace(
                self.own,
                history=history.loosened() if settings.looser else history,
                rebuild=cache(
                    partial(self._builder.rebuilt, options=options, separate=settings.separate)
                ),
                steps=steps,
                earlier=self.own if below == Settings(self.bond) else self._versions.get(below),
            )
        return self._versions[settings]

    def refined(
        self,
        name: str,
        measure: Callable[[Version], Array],
        unit: Callable[[Array], Array],
        *,
        counted: bool = False,
        max_bond: int | None = None,
        least_error: Callable[[Version], Array] | None = None,
    ) -> tuple[Array, Array | None]:
        """`measure`, and its error. `unit` gives the size that a tolerance is a share of."""
        merged = any(len(present(g.reservoirs)) > 1 for g in self.own.generators)
        least, separate = max(self.bond, _COUNTING_BOND * (counted and merged)), counted and merged
        if max_bond is not None:
            checks.count("max_bond", max_bond)
        with progress.showing(None):
            if (tol := self.control.tol) is None:
                return measure(self.at(Settings(max_bond or least, separate))), None
            bonds = ladder.bonds_up_to(max_bond or max(self.control.largest_bond, least), 16)
            least = min(least, bonds[-1])
            is_cold_count = counted and self.control.slowest.outlasts_horizon
            climb = _Climb(
                self,
                measure,
                unit,
                Settings(0, separate, coarse=bool(self.control.coarse)),
                least_error,
                is_cold_count,
            )
            rung = ladder.climb(
                climb.sample,
                [bond for bond in bonds if 4 * bond >= least],
                lambda bond: tol * max(_AIM, _ALLOWED * min(bond / _COSTLY_BOND, 1)),
                climb.variation,
                least,
            )
            return climb.concluded(name, rung, tol * _ALLOWED)


@dataclass(eq=False)
class _Climb:
    """One output on the versions of a result. Errors are in its `unit`."""

    refiner: Refiner
    measure: Callable[[Version], Array]
    unit: Callable[[Array], Array]
    base: Settings
    least_error: Callable[[Version], Array] | None
    is_cold_count: bool  # whatever the bond lacks then adds noise, as heat would
    _found: dict[Settings, tuple[Array, list[str]]] = field(default_factory=dict)

    def _values(self, bond: int, **changes: bool) -> Array:
        if (settings := self.base._replace(bond=bond, **changes)) not in self._found:
            with checks.held_warnings() as notes:
                self._found[settings] = np.asarray(self.measure(self.refiner.at(settings))), notes
        return self._found[settings][0]

    def sample(self, bond: int, **changes: bool) -> Sample[None]:
        left_out = self.refiner.at(self.base._replace(bond=bond, **changes)).left_out
        is_crude = self.refiner.control.slowest.needs_more_than(bond) and left_out > 0
        values = self._values(bond, **changes)
        return Sample(
            values,
            None,
            left_out,
            is_crude=is_crude,
            unit=self.unit(values),
            is_slow=self.is_cold_count or self.refiner.control.slowest.is_slow,
        )

    def variation(self, bond: int, lower: int) -> Array:
        control, best, error = self.refiner.control, self.sample(bond), np.zeros(())
        if control.slowest.outlasts_horizon and best.left_out:
            error = ladder.bond_error(best, [self.sample(lower, longer_horizon=True)])
        if self.least_error:
            error = np.fmax(
                error, self.least_error(self.refiner.at(self.base._replace(bond=bond))) / best.unit
            )
        return error

    def concluded(self, name: str, rung: ladder.Rung, allowed: float) -> tuple[Array, Array]:
        control, best, error = self.refiner.control, self.sample(rung.bond), rung.error
        values, limit, error = best.values, rung.limit, error + _SOLVERS
        if control.loosens_state:
            looser = abs(values - self._values(rung.bond, looser=True)) / best.unit
            error = np.fmax(error, looser)
            limit = limit or "the state between slices is cut too much" * (
                largest(looser) > allowed / 2
            )
        if control.coarse:
            fine = self._values(rung.bond, coarse=False)
            values = ladder.extrapolated(fine, values)
            error = error + abs(values - fine) / best.unit
        if largest(error) > allowed:
            limit += ". Counting converges slowly on leads this cold" * self.is_cold_count
            checks.warn(
                f"The {name} is not converged: its error is up to {largest(error * best.unit):.2g} "
                f"({limit or 'the step is too long for it; give a shorter dt'})"
            )
        for note in dict.fromkeys(self._found[self.base._replace(bond=rung.bond)][1]):
            checks.warn(note)
        return values, error * best.unit
