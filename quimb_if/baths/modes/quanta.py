"""The modes of a lead and their partners, as `Quanta`. Mode 2k is b_k, and 2k + 1 its partner."""

from collections.abc import Sequence

import numpy as np

from ...accuracy import policy
from ...common import Array, tuned
from ...leads.lead import Reservoirs
from ..quanta import Change, Quanta, State
from .fit import Modes
from .fock import FockBasis, with_partners
from .generator import BY_COUNTING, Generator, coefficients_by_lead

_ORDER = [[0, 2], [4, 6], [3, 1], [7, 5]]  # of `coefficients`, as (term, mode or partner)


class LeadQuanta(Quanta):
    """All modes that are not far below the misfit. The first gets the weight `heaviest`."""

    def __init__(
        self,
        reservoirs: Reservoirs,
        first_lead: int,
        modes: Modes,
        heaviest: float,
    ) -> None:
        self.reservoirs, self.damping = reservoirs, modes.rate
        self.leads = first_lead + np.arange(len(reservoirs))
        shares = modes.hankel / self.damping
        self.misfit = min(modes.misfit, tuned.GOOD_FIT)
        weights = heaviest * shares[shares > policy.imperceptible(self.misfit)]
        self.modes = modes.first(len(weights)).scaled(np.sqrt(weights))
        self.weights, self.charges = np.repeat(weights, 2), np.tile([1, -1], len(weights))
        self.rates = with_partners(-1j * self.modes.omega)
        # A quantum is made at the rate of its Hankel value, and decays or returns.
        self.load = float((modes.hankel / (abs(modes.omega.diagonal().imag) + self.damping)).sum())
        rows = np.kron(self.modes.outputs.reshape(-1, len(weights)), [1, 0])
        self.probes = np.vstack([rows, 0 * rows])  # without a step, no mode is a fast one

    def terms(self, change: Change | None = None) -> Array:
        outputs, inputs = self.modes.outputs[0], self.modes.inputs
        factors = np.ones((4, len(self.leads)))
        for lead in change.leads if change else ():
            factors *= np.outer(BY_COUNTING, self.leads == lead)
        if change and change.derivative is not None:  # the fillings enter only the inputs
            outputs, inputs = 0 * outputs, inputs[..., 2 + change.derivative, None] * [-1, 1]
        each = coefficients_by_lead(self.reservoirs, outputs, inputs)
        summed = np.einsum("tl,tlm->tm", np.repeat(factors, 2, axis=0), each)
        return summed[_ORDER].swapaxes(1, 2).reshape(4, -1)

    def white(self, change: Change | None = None) -> Array:
        rates = self.modes.white * np.ones((len(self.leads), 2))
        for lead in change.leads if change else ():
            rates *= np.outer(self.leads == lead, [-1, 1])
        return rates.sum(axis=0) * (not change or change.derivative is None)

    def on_bond(self, states: Sequence[State], generator: Generator) -> tuple[Array, Array]:
        basis, scales = FockBasis([*states]), np.zeros(len(self.modes.hankel))
        ours, theirs = (np.linalg.norm(x.outputs[0], axis=0) for x in (self.modes, generator.modes))
        scales[: len(theirs)] = ours[: len(theirs)] / theirs[: len(ours)]
        places = basis.places_in(generator.basis)
        return places, basis.products(scales) * (places >= 0)
