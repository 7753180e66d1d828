"""The sites that a generator gives on a grid, and the step from one generator to another."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from autoray import do

from ...common import Array, Grid
from ...leads.lead import Driving
from ..influence import WIRE_CHARGE, Influence, Site, StoredSite
from .blend import Blend
from .generator import Generator, tunnelling_factors

_FIELD = 1e-3
_KEPT_ENTRIES = 2**22  # in the squared bonds of the sites that are kept


def transfer(old: Generator, new: Generator) -> sp.csr_array:
    """The map from the states of `old` to those of `new` that act most alike on the impurity."""
    shape, shared = (len(new.bond), len(old.bond)), min(len(x.modes.hankel) for x in (old, new))
    if np.array_equal(old.modes.omega[:shared, :shared], new.modes.omega[:shared, :shared]):
        kept = np.flatnonzero((places := old.basis.places_in(new.basis)) >= 0)
        return sp.csr_array((np.ones(len(kept)), (places[kept], kept)), shape)
    modes = np.linalg.lstsq(_overlaps(new, new), _overlaps(new, old), rcond=1e-10)[0]
    return sp.csr_array(new.basis.lifted(modes, old.basis))


def _overlaps(first: Generator, second: Generator) -> Array:
    """The overlaps of two sets of modes' outputs, with late times discounted as in the fit."""
    omegas = first.modes.omega, second.modes.omega
    ours, theirs = (1j * x + np.eye(len(x)) / first.horizon for x in omegas)
    outputs = first.modes.outputs[0].conj().T @ second.modes.outputs[0]
    return scipy.linalg.solve_sylvester(ours.conj().T, theirs, outputs)


def transfer_site(old: Generator, new: Generator) -> Site:
    """The map of `transfer` as a step that takes no time."""
    matrix = sp.kron(sp.eye_array(4), transfer(old, new), "csr")
    sectors = np.intersect1d(old.bond.sectors, new.bond.sectors).tolist()
    blocks = {q: matrix[new.bond.positions(q)][:, old.bond.positions(q)].toarray() for q in sectors}
    return StoredSite(old.bond, new.bond, blocks)


class ModeSite(Site):
    """exp(dt L). Each block is computed when it is first needed."""

    def __init__(
        self, generator: Generator, dt: float, amplitudes: Array, counting: Array | float
    ) -> None:
        self.generator, self.dt = generator, dt
        self.amplitudes, self.counting = amplitudes, counting
        self.left = self.right = generator.bond
        self.is_hermitian = not np.count_nonzero(counting)
        self._blocks: dict[Any, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ModeSite, (self.generator, self.dt, self.amplitudes, self.counting)

    @property
    def factors(self) -> Array | None:
        factors = tunnelling_factors(self.amplitudes, self.counting)
        return None if (factors == 1).all() else factors

    def block(self, sector: int) -> Array:
        if sector not in self._blocks:
            self._blocks[sector] = self.exponential(sector)
        return self._blocks[sector]

    def _turn(self, sector: int) -> Array:
        """Half a step of the level `centre`, which L includes and the impurity's gates undo."""
        added = WIRE_CHARGE[self.left.wires(sector)] - sector
        return np.exp(0.5j * self.dt * self.generator.centre * added)

    @cached_property
    def real_form(self) -> tuple[Any, Array] | None:
        if not self.is_hermitian:
            return None
        basis, matrix = self.generator.basis.real_basis, self.generator.matrix(0, self.factors)
        real = scipy.linalg.expm(self.dt * (basis.conj().T @ (basis.T @ matrix.T).T).real)
        if self.generator.centre:
            turn = (basis.conj().T @ (basis * self._turn(0)[:, None])).real
            real = turn @ (turn.T @ real.T).T
        return basis, real

    def padded(self, dtype: Any) -> Array:
        """The real form, between the states of `FockBasis.padded_basis`, as (wire, bond) twice."""
        if dtype not in self._blocks:
            assert self.real_form is not None
            slots, length = self.generator.basis.slots
            real, padded = self.real_form[1], np.zeros((4 * length,) * 2, dtype)
            # Products of smaller entries would underflow, which processors take slowly.
            padded[np.ix_(slots, slots)] = real * (abs(real) > np.finfo(dtype).eps ** 2)
            self._blocks[dtype] = padded.reshape(4, length, 4, length)
        return self._blocks[dtype]

    def exponential(self, sector: int, cast: Callable[[Array], Array] | None = None) -> Array:
        if cast is None and sector == 0 and self.real_form is not None:
            basis, real = self.real_form
            return basis @ (basis.conj() @ real.T).T
        cast, turn = cast or np.asarray, self._turn(sector)
        exponent = cast(self.dt * self.generator.matrix(sector, self.factors))
        return do("scipy.linalg.expm", exponent) * cast(np.outer(turn, turn))

    def matrix_on(self, cast: Callable[[Array], Array], rows: Array, columns: Array) -> Array:
        """The exponential is the costly part, so the other library takes it."""
        sector, *others = set(self.left.sectors[np.r_[rows, columns]].tolist())
        if others or isinstance(cast(np.zeros(1)), np.ndarray):
            return super().matrix_on(cast, rows, columns)
        if (key := (sector, cast)) not in self._blocks:
            self._blocks[key] = self.exponential(sector, cast)
        out, into = map(self.left.positions(sector).searchsorted, (rows, columns))
        return self._blocks[key][out][:, into]


class _BlendedSite(ModeSite):
    """An interpolated site of a drive. `exact` gives the sites of all steps of this length."""

    def __init__(self, blend: Blend, exact: Callable[[int], ModeSite], step: int) -> None:
        vars(self).update(vars(exact(step)))
        self._at = lambda key, read, dtype: blend.at(step, key, lambda m: read(exact(m)), dtype)

    @cached_property
    def real_form(self) -> tuple[Any, Array] | None:
        if not self.is_hermitian:
            return None
        return self.generator.basis.real_basis, self._at("real", lambda x: x.real_form[1], float)

    def padded(self, dtype: Any) -> Array:
        if dtype not in self._blocks:
            self._blocks[dtype] = self._at(dtype, lambda x: x.padded(float), dtype)
        return self._blocks[dtype]

    def exponential(self, sector: int, cast: Callable[[Array], Array] | None = None) -> Array:
        return (cast or np.asarray)(self._at(sector, lambda x: x.exponential(sector), complex))


class CountingSlope(Site):
    """The derivative of a site by i times the counting field of one lead."""

    def __init__(self, site: ModeSite, lead: int) -> None:
        self.left = self.right = site.left
        field = -1j * _FIELD * np.eye(len(site.amplitudes))[lead]
        make = partial(ModeSite, site.generator, site.dt, site.amplitudes)
        self.sites = make(field), make(-field)

    def block(self, sector: int) -> Array:
        return (self.sites[0].block(sector) - self.sites[1].block(sector)) / (2 * _FIELD)


class _Sites:
    """Makes the sites of one functional. It stands apart, so that no cycle of references forms."""

    def __init__(
        self, generator: Generator, widths: Array, amplitudes: Array, counting: Array | None
    ) -> None:
        self.generator, self.widths, self.amplitudes = generator, widths, amplitudes
        self.counting = 0.0 if counting is None else np.array(counting)
        self._blends: dict[float, tuple[Array, Blend]] = {}

    def __call__(self, step: int) -> ModeSite:
        if (dt := self.widths[step]) not in self._blends:
            steps = np.flatnonzero(self.widths == dt)
            exchange = np.sqrt(dt * self.generator.modes.rate)
            self._blends[dt] = steps, Blend(exchange * self.amplitudes[steps].view(float))
        steps, blend = self._blends[dt]
        if not len(blend.nodes):
            return self.exact(step)
        return _BlendedSite(blend, lambda k: self.exact(steps[k]), steps.searchsorted(step))

    def exact(self, step: int) -> ModeSite:
        return ModeSite(self.generator, self.widths[step], self.amplitudes[step], self.counting)


class ModeInfluence(Influence):
    """The functional with the sites exp(dt L). `phases` is each lead's integrated shift so far.

    `dt_before` is the last step of the run that it continues, if that took any.
    """

    def __init__(
        self,
        generator: Generator,
        grid: Grid,
        driving: Driving | None = None,
        phases: Array | None = None,
        dt_before: float = 0.0,
        counting: Array | None = None,
    ) -> None:
        self.generator, self.grid, self.driving, self.counting = generator, grid, driving, counting
        self.dt_before, self.basis, self.widest_bond = dt_before, generator.basis, generator.bond
        self.steps, self.leads = grid.steps, len(generator.reservoirs)
        self.start = generator.basis.vacuum
        self.discarded_weight = generator.discarded_weight
        self.is_uniform = driving is None and grid.is_uniform
        self.first_phases = np.zeros(self.leads) if phases is None else np.array(phases)
        self._phases = np.broadcast_to(self.first_phases, (self.steps + 1, self.leads))
        if driving is not None:
            gained = np.cumsum(driving.shift * grid.widths[:, None], axis=0)
            self._phases = self._phases + np.vstack([np.zeros(self.leads), gained])
        # What multiplies each lead's t_k during each step.
        self._amplitudes = np.exp(-0.5j * (self._phases[:-1] + self._phases[1:]), order="C")
        if driving is not None:
            self._amplitudes *= driving.coupling
        # Uneven steps come back to a few widths, and a drive may rest.
        kept = int(np.clip(_KEPT_ENTRIES // len(generator.bond) ** 2, 1, 16))
        sites = _Sites(generator, grid.widths, self._amplitudes, counting)
        self._sites = lru_cache(1 if driving else kept)(sites)
        self._probes = lru_cache(1)(generator.probes)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.generator, self.grid, self.driving, self.first_phases, self.dt_before
        return ModeInfluence, (*parts, self.counting)

    def ending(self, step: int) -> tuple[tuple[float, ...], float]:
        """The `phases` and `dt_before` of a run that goes on from `step`."""
        return tuple(self._phases[step]), self.grid.widths[step - 1] if step else self.dt_before

    @cached_property
    def _first_alike(self) -> list[int]:
        rows = np.c_[self.grid.widths, self._amplitudes.view(float)]
        _, firsts, owners = np.unique(rows, True, True, axis=0)
        return firsts[owners.ravel()].tolist()  # numpy 2.0.0 gives a column

    def site(self, step: int) -> ModeSite:
        return self._sites(0 if self.is_uniform else self._first_alike[step])

    def probes(self, step: int) -> Array:
        return self._probes(self.grid.widths[step - 1] if step else self.dt_before)

    def probe_factors(self, steps: Array) -> tuple[Array, Array]:
        now = np.exp(-1j * self._phases[steps])
        if self.driving is None:
            return np.stack([now, now], axis=1), 0 * now.real
        now *= self.driving.coupling_at_times[steps]
        # Fast modes hold the drive as the last step had it, and are scaled to what it is now.
        fast = np.where(steps[:, None] > 0, self._amplitudes[steps - 1], now)
        fast *= np.minimum(abs(now) / (abs(fast) + 1e-300), 3) ** 2
        return np.stack([now, fast], axis=1), self.driving.shift_at_times[steps]

    def standing_at(self, step: int) -> "ModeInfluence":
        return ModeInfluence(self.generator, self.grid, None, *self.ending(step))

    def carried_from(self, other: Influence) -> Site | None:
        is_same = other.generator is self.generator
        return None if is_same else transfer_site(other.generator, self.generator)
