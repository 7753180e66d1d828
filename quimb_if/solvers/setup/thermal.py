"""A problem in equilibrium as plain data, and its slices in imaginary time."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import permutations, product
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array
from ...common.grid import Grid
from ...common.memory import require_memory
from ...engine.options import SweepOptions
from ...impurity.frames import Frame
from ...impurity.model import energy_scale
from ...influence.bosons.imaginary import BosonKernel, ImaginaryBosonInfluence
from ...influence.bosons.influence import values_of
from ...influence.kernel.imaginary import ImaginaryInfluence, Kernel
from ...leads.measure import Measure
from ...leads.poles import Poles
from ...leads.rivals import Fit
from ...slices.bosons import BosonAttachment
from ...slices.imaginary import ImaginaryTimeline
from ...slices.timeline import Attachment
from .blocks import Blocks, in_blocks
from .bosons import Ladder, boson_bond
from .setup import Numerics

_KERNEL_ENTRIES = 2e4  # for each site: a dozen matrices between its modes
_QUADRATURE = 1e-8  # what the poles of a band, and the fits to correlators, leave


@dataclass(frozen=True, eq=False)
class ThermalBosons:
    """A bath of bosons: its place among the leads, O, and its frequencies with their g_k^2."""

    lead: int
    operator: Array
    bath: Measure
    rate: float

    def propagator(self, nu: Array, power: int = 1) -> Array:
        """sum_k 2 g_k^2 omega_k / (omega_k^2 + nu^2) ** power."""
        omega = self.bath.energies
        return (omega**2 + nu[:, None] ** 2) ** -power @ (2 * self.bath.weights * omega)

    @cached_property
    def reorganisation(self) -> float:
        return float((self.bath.weights / self.bath.energies).sum())


@dataclass(frozen=True, eq=False)
class Thermal:
    """All energies are counted from `mu`. The leads' poles act on (d, d^+)."""

    flavours: tuple[str, ...]
    beta: float
    mu: float
    hamiltonian: Array
    leads: tuple[Poles, ...]
    fits: tuple[tuple[Fit, ...], ...] = ()  # for each lead that is given by Matsubara data
    dt: float | None = None
    largest_bond: int | None = None  # under a tolerance a cap, or else the bond
    options: SweepOptions = SweepOptions()
    bosons: tuple[ThermalBosons, ...] = ()
    ladder: Ladder = Ladder()

    unknowns, too_slow, is_slow = (), None, False

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def at(self, numerics: Numerics) -> "Thermal":
        """On the levels of one run."""
        if (rungs := numerics.more_levels) not in self._climbed and self.ladder.given.names:
            ladder = self.ladder.climbed(rungs)
            bosons = tuple(replace(x, operator=ladder.operators(x.operator)) for x in self.bosons)
            hamiltonian = ladder.operators(self.hamiltonian)
            found = replace(self, hamiltonian=hamiltonian, bosons=bosons, ladder=ladder)
            vars(found)["energy"] = self.energy  # so that all levels have the same steps
            self._climbed[rungs] = found
        return self._climbed.get(rungs, self)

    @cached_property
    def _climbed(self) -> dict[int, "Thermal"]:
        return {}

    @cached_property
    def bath(self) -> Poles:
        return Poles.joined(self.leads, 2 * len(self.flavours))

    @cached_property
    def gamma(self) -> float:
        return self.bath.scale(self.beta)

    @cached_property
    def energy(self) -> float:
        """The largest that a step must resolve."""
        rates = self.gamma + sum(x.rate for x in self.bosons)
        return energy_scale(self.hamiltonian[None], len(self.flavours)) + rates or 1 / self.beta

    @cached_property
    def has_like_flavours(self) -> bool:
        """Whether for each flavour some exchange of flavours with the first changes nothing."""
        count, samples, images = len(self.flavours), self.bath.samples(self.beta), set[int]()
        # Pairing needs a sign beside the exchange of the spins.
        for order, sign in product(permutations(range(count)), (1, -1)):
            modes = np.eye(count, 2 * count)[list(order)] * sign ** np.arange(count)[:, None]
            turn = np.vstack([modes, np.roll(modes, count, axis=1)])
            if order[0] not in images and np.allclose(turn @ samples @ turn.T, samples, 0, 1e-9):
                frame, own = Frame(self.flavours, modes), [(self.hamiltonian, self.energy)]
                own += [(x.operator, abs(x.operator).max()) for x in self.bosons]
                if all(np.allclose(frame.seen(x), x, 0, 1e-12 * size) for x, size in own):
                    images.add(order[0])
        return len(images) == count

    @property
    def is_on_modes(self) -> bool:
        """A shared bath has further modes within a step, whose weights fall with its length."""
        return self.blocks.turns == 1

    @property
    def truncates(self) -> bool:
        return self.options.truncates

    @property
    def precision(self) -> float:
        return max(self.options.precision, _QUADRATURE)

    def product_size(self, numerics: Numerics) -> int:
        return (numerics.bond or self.largest_bond or 0) * (len(self.flavours) <= 2)

    @property
    def least_bond(self) -> int:
        return tuned.LEAST_BOND

    @property
    def bond_cap(self) -> int:
        """A bath that several modes share has the whole state on its bond."""
        return self.largest_bond or tuned.LARGEST_BOND // (1 + (self.blocks.turns == 1))

    @cached_property
    def blocks(self) -> Blocks:
        """Bosons are displaced as by the middle of O's values, and the bond holds the rest."""
        hamiltonian = self.hamiltonian
        for each, centred in zip(self.bosons, self._centred):
            shift = each.operator @ each.operator - centred @ centred
            hamiltonian = hamiltonian - each.reorganisation * shift
        return in_blocks(self.flavours, hamiltonian, self.bath, self.beta)

    @cached_property
    def _centred(self) -> list[Array]:
        one = np.eye(len(self.hamiltonian))
        return [x.operator - values_of(x.operator)[[0, -1]].mean() * one for x in self.bosons]

    def steps_of(self, dt: float) -> int:
        """The least even number of steps up to beta / 2, none longer than `dt`."""
        return 2 * int(np.ceil(self.beta / dt / 4 - 1e-6))

    def steps(self, numerics: Numerics) -> int:
        """Up to beta / 2, and even. A study begins with runs at -1, 0 and 1 halvings."""
        if numerics.tol is None:
            return self.steps_of(self.dt or tuned.IMAGINARY_PHASE / self.energy / 8)
        # The extrapolation leaves an error of fourth order.
        phase = tuned.IMAGINARY_PHASE * np.clip(numerics.tol / 1e-3, 1, 8) ** 0.25
        dt = self.dt or phase / self.energy
        longest = max(int(np.ceil(self.beta / dt / 8 - 1e-6)), tuned.FEWEST_STEPS)
        return longest * 2 ** (numerics.halvings + 2)

    @cached_property
    def _kernel(self) -> Any:
        return cache(Kernel)

    @cached_property
    def _boson_kernel(self) -> Any:
        return cache(lambda k, steps: BosonKernel(self.bosons[k].bath, self.beta, steps))

    def boson_bond(self, numerics: Numerics) -> int:
        if numerics.tol is None:
            return self.largest_bond or 4 * tuned.BOSON_BOND
        return boson_bond(numerics.boson_doublings, self.largest_bond)

    def timeline(self, steps: int, bond: int, of_bosons: int) -> ImaginaryTimeline:
        blocks, bosons = self.blocks, []
        for k, (each, centred) in enumerate(zip(self.bosons, self._centred)):
            kernel, operator = self._boson_kernel(k, steps), blocks.frame.seen(centred)
            influence = ImaginaryBosonInfluence(kernel, operator, of_bosons)
            bosons.append(BosonAttachment(each.lead, each.lead, influence))
        entries = steps * blocks.turns * (_KERNEL_ENTRIES + len(self.bath.energies))
        require_memory(entries, f"A circle of {2 * steps} steps", "Lower beta, or raise tol")
        kernels = {
            x: self._kernel(x, self.beta, steps, blocks.turns, self.energy)
            for x in blocks.stars.values()
        }
        influences = {star: ImaginaryInfluence(kernel, bond) for star, kernel in kernels.items()}
        return ImaginaryTimeline(
            self.flavours,
            Grid.uniform(self.beta / (2 * steps * blocks.turns), steps * blocks.turns),
            blocks.rest[None],
            tuple(Attachment(f, 0, 0, influences[star]) for f, star in blocks.stars.items()),
            bosons=tuple(bosons),
            swaps=blocks.swaps,
            rate=self.energy,
        )

    def sweep_options(self, numerics: Numerics) -> SweepOptions:
        arrays = self.blocks.rest, *(star.couplings for star in self.blocks.stars.values())
        is_real = not any(self.blocks.frame.seen(x.operator).imag.any() for x in self.bosons)
        return replace(
            self.options,
            tol=numerics.tol,
            tighter=numerics.tighter,
            is_imaginary=True,
            is_real=is_real and not any(map(np.iscomplexobj, arrays)),
        )
