"""A bath of bosons in imaginary time, on the folded circle of `imaginary/kernel.py`."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...common import Array, require_memory, tuned
from ...leads.measure import Measure
from ...leads.piecewise import graded
from ..base import OperatorBath, Run, check_plain_bond
from ..imaginary.bath import OCTAVE_NODES
from ..influence import Bond, Influence, OperatorInfluence, OperatorSite
from ..realisation import Realisation, realise
from .bath import AXIS, BosonBondAxis, boson_bond
from .fock import BosonBasis
from .spectra import BosonBath, oscillators_in


class BosonKernel:
    """The action sum_jl x_j kappa(j - l) x_l / 2, for an O that is constant within each of the
    2 `steps` steps round the circle."""

    def __init__(self, bath: Measure, beta: float, steps: int) -> None:
        self.steps, dt, omega = steps, beta / (2 * steps), bath.energies
        weights = bath.weights * (np.expm1(-omega * dt) / omega) ** 2 / -np.expm1(-beta * omega)
        forth = np.exp(-dt * np.outer(np.arange(2 * steps - 1), omega)) @ weights
        # A constant O only shifts the energy, which tells what acts within a step.
        own = 2 * dt * (bath.weights / omega).sum() - 2 * forth.sum()
        self.kappa = np.r_[own, forth + forth[::-1]]

    @cached_property
    def realisation(self) -> Realisation:
        def column(n: int) -> Array:
            later = np.arange(n + 1, self.steps)
            near, far = later - n, later + n + 1
            return self.kappa[np.array([[near, far], [far, near]])].transpose(2, 0, 1)

        return realise(column, self.steps // 2)


class ImaginaryBosonInfluence(OperatorInfluence):
    """The second half of its sites are the transposes of the first."""

    def __init__(self, kernel: BosonKernel, operator: Array, max_bond: int) -> None:
        self.kernel, self.operator, self.max_bond = kernel, operator, max_bond
        self.steps = kernel.steps
        hankel = kernel.realisation.hankel * abs(self.values).max() ** 2
        hankel = hankel[hankel > 0]
        weights = hankel * np.clip(hankel[:1], tuned.BOSON_FLOORS[1], tuned.HEAVIEST) / hankel[:1]
        self.states = BosonBasis.heaviest(weights, max_bond)
        self.discarded_weight = self.states.left_out(weights)
        self.start = np.eye(1, len(self.states))[0]
        self.widest_bond = Bond.neutral(len(self.states))
        entries = 3.0 * self.physical * len(self.states) ** 2
        require_memory(entries, "A step of this bath of bosons", "Lower max_bond")

    def __reduce__(self) -> tuple[Any, ...]:
        return ImaginaryBosonInfluence, (self.kernel, self.operator, self.max_bond)

    def site(self, step: int) -> Any:
        first = min(step, self.steps - 1 - step)
        found, kappa, states = self.kernel.realisation, self.kernel.kappa, self.states
        x, y, modes = self.values[:, None], self.values[None, :], slice(states.modes)
        own = np.exp(kappa[0] * (x**2 + y**2) / 2 + kappa[2 * first + 1] * x * y)
        pairs = np.stack(np.broadcast_arrays(x, y), axis=-1)
        made = states.displacing(pairs @ found.inputs[first, modes].T).mT
        taken = states.displacing(pairs @ found.outputs[first, :, modes])
        moved = states.lifted(found.moves[first, modes, modes])
        matrices = own[..., None, None] * made @ moved @ taken
        return OperatorSite(matrices if first == step else matrices.mT)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ThermalBosons(OperatorBath):
    """The bath of a `BosonBath` on the circle. `spectrum` has its frequencies and their g_k^2."""

    spectrum: Measure
    beta: float
    dephasing: float  # its `rate`

    bond_axis = AXIS

    @classmethod
    def of(cls, given: BosonBath, bath: OperatorBath) -> "ThermalBosons":
        """Discretise the spectral density for the circle. `bath` is the same bath in real time."""
        edges = graded(0.0, 1 / given.beta, 0.0, given.J.mesh()[-1])
        levels = oscillators_in(given.J, edges)
        # The weights g^2 / omega multiply only what is smooth down to zero frequency.
        levels = Measure(levels.energies, levels.weights / levels.energies)
        levels = levels.reduced(edges, OCTAVE_NODES)
        own = {x.name: getattr(bath, x.name) for x in fields(OperatorBath)}
        spectrum = Measure(levels.energies, levels.weights * levels.energies)
        return cls(spectrum=spectrum, beta=given.beta, dephasing=bath.rate, **own)

    def influence(self, run: Run) -> Influence:
        kernel = run.memo(BosonKernel, self.spectrum, self.beta, run.grid.steps)
        bond = boson_bond(run.numerics.rung(AXIS), run.largest_bond)
        bond = bond if run.numerics.tol else self.options.max_bond or bond
        return ImaginaryBosonInfluence(kernel, run.operator, bond)

    @property
    def rate(self) -> float:
        return self.dephasing

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        return (partial(BosonBondAxis, power=tuned.LOW_POWER),)

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        check_plain_bond(influence, "a bath of bosons")

    def propagator(self, nu: Array, power: int = 1) -> Array:
        """sum_k 2 g_k^2 omega_k / (omega_k^2 + nu^2) ** power."""
        omega = self.spectrum.energies
        return (omega**2 + nu[:, None] ** 2) ** -power @ (2 * self.spectrum.weights * omega)

    @cached_property
    def reorganisation(self) -> float:
        return float((self.spectrum.weights / self.spectrum.energies).sum())
