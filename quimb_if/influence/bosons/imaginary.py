"""A bath of bosons in imaginary time, on the folded circle of `kernel/imaginary.py`."""

from functools import cached_property
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array
from ...common.memory import require_memory
from ...leads.measure import Measure
from ..kernel.realisation import Realisation, realise
from .fock import BosonBasis
from .influence import BosonInfluence, BosonSite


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


class ImaginaryBosonInfluence(BosonInfluence):
    """The second half of its sites are the transposes of the first."""

    def __init__(self, kernel: BosonKernel, operator: Array, max_bond: int) -> None:
        self.kernel, self.operator, self.max_bond, self.steps = (
            kernel,
            operator,
            max_bond,
            kernel.steps,
        )
        hankel = kernel.realisation.hankel * abs(self.values).max() ** 2
        hankel = hankel[hankel > 0]
        weights = hankel * np.clip(hankel[:1], *tuned.IMAGINARY_BOSON_WEIGHTS) / hankel[:1]
        self.states = BosonBasis.heaviest(weights, max_bond)
        self.discarded_weight, self.start = (
            self.states.left_out(weights),
            np.eye(1, len(self.states))[0],
        )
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
        matrices = (
            own[..., None, None] * made @ states.lifted(found.moves[first, modes, modes]) @ taken
        )
        return BosonSite(matrices if first == step else matrices.mT)
