"""What `steady_state` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..influence.modes.build import present
from ..solvers import counting
from ..solvers.history import History
from ..solvers.recording import HEAT
from ..solvers.refinement import Control, Version, unchanged
from ..solvers.steady import response
from ..solvers.steady.flux import Flux, baths_of, is_turned
from ..solvers.steady.noise import current_and_noise
from ..solvers.steady.response import LinearResponse
from ..solvers.steady.symmetry import twin_of
from .observables import is_on_pairs, with_error
from .spectral import SpectralObservables

_QUANTUM = 1 / (2 * np.pi)  # of conductance
_NO_BIAS = (
    "A conductance cannot bias a superconductor, nor a normal lead at mu=0 that is merged with "
    "one: give the normal lead a small mu, and let bias= move only that"
)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(SpectralObservables):
    """The stationary state: `rho`, `populations`, currents, spectra and their derivatives.

    `error` bounds the entries of `rho`, and the currents in units of Gamma, and is None unless
    a tolerance applied. The other outputs then refine themselves, and with `return_error=True`
    return `(value, error)`.
    """

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint
    _history: History
    _hamiltonian: Array
    _control: Control | None = None

    def _version(self) -> Version:
        return Version(self._history, self._end, unchanged, self._hamiltonian)

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"end": self._end} if self._history.segments else {}

    def _flow_of(self, version: Version, kind: int, lead: int, flavour: str | None) -> Array:
        baths, lead = baths_of(self._end), self._check_lead(lead)
        is_discrete = any(r.band.levels() for bath in baths.values() for r in present(bath))
        if self._history.segments or is_discrete or is_turned(self._end):
            rotation = self.settings.get("rotation", 0.0) * (kind != HEAT)
            return super()._flow_of(version, kind, lead, flavour) + rotation * self.current(
                lead, flavour
            )
        alone = (
            flavour is not None
            and twin_of(self._end, self._hamiltonian, 1) != 0
            and len(self.flavours) > 1
        )
        mine = {f: x for f, x in baths.items() if flavour in (None, self.flavours[f])}
        if not (own := present(tuple(bath[lead] for bath in mine.values()))):
            return np.zeros(())
        flux = Flux(version.spectra, lead, [mine], alone=alone)
        return flux.flows(version.spectra, mine, own[0].mu if kind == HEAT else 0.0)[1]

    def conductance(
        self, lead: int = 0, *, bias: Sequence[float] | None = None, return_error: bool = False
    ) -> Any:
        """dI/dV of `lead`, when each lead's mu moves by its entry of `bias` times V.

        For two leads the default is (1/2, -1/2); beside a superconductor the normal lead takes all
        of V. One channel conducts at most 1 / 2 pi.
        """
        leads, lead = self._currents.shape[-2], self._check_lead(lead)
        fixed = np.array([is_on_pairs(self._end, k) for k in range(leads)])
        if bias is None and leads == 2:
            bias = (0.5, -0.5) if fixed[0] == fixed[1] else (0, -1) if fixed[0] else (1, 0)
        shares = checks.finite_array("bias", () if bias is None else bias)
        if shares.shape != (leads,) or not shares.any():
            raise ValueError(
                f"bias must list d mu / dV for each of the {leads} leads, got {bias!r}"
            )
        if shares[fixed].any():
            raise ValueError(_NO_BIAS)
        self._doubt_slowest()
        found = self._refiner.refined(
            "conductance",
            lambda version: response.bias_response(version, lead, shares)[0],
            lambda value: abs(value) + _QUANTUM / 10 * abs(shares).sum(),
        )
        return with_error(*found, return_error)

    def linear_response(self, *, return_error: bool = False) -> Any:
        """Conductance, thermopower and thermal conductance between two leads in equilibrium.

        The value and its error are each a `LinearResponse`.
        """
        if (leads := self._currents.shape[-2]) != 2:
            raise ValueError(f"linear_response needs two leads, but there are {leads}")
        if is_on_pairs(self._end, 0) or is_on_pairs(self._end, 1):
            raise ValueError(_NO_BIAS)
        floors = np.array([_QUANTUM / 10, 3.0, _QUANTUM / response.common_beta(self._end)])
        self._doubt_slowest()
        found = self._refiner.refined(
            "linear response", response.linear_response, lambda x: abs(x) + floors
        )
        value, error = (None if x is None else LinearResponse(*x.tolist()) for x in found)
        return with_error(value, error, return_error)

    def _counted(self, version: Version, lead: int) -> tuple[float, float]:
        """The current and the noise."""
        if not version.history.segments:
            return current_and_noise(version.model, lead)
        # Reached by evolving: the slope over the end of that run.
        values, times = (
            counting.cumulants(version, lead, 2),
            version.history.segments[-1].grid.times,
        )
        start = 3 * len(times) // 4
        return tuple((values[-1] - values[start]) / (times[-1] - times[start]))

    def noise(
        self, lead: int = 0, *, max_bond: int | None = None, return_error: bool = False
    ) -> Any:
        """Zero-frequency noise: the variance of the transferred charge per unit time.

        In equilibrium it is 2 G T. It is solved on a bond of its own, by default at least 256.
        Under a tolerance `max_bond` is a cap.
        """
        lead = self._countable(lead)
        self._doubt_slowest()
        found = self._refiner.refined(
            "noise",
            lambda version: self._counted(version, lead)[1],
            lambda value: abs(value) + self._refiner.gamma / 10,
            counted=True,
            max_bond=max_bond,
        )
        return with_error(*found, return_error)

    def fano(
        self, lead: int = 0, *, max_bond: int | None = None, return_error: bool = False
    ) -> Any:
        """The Fano factor, `noise` over the size of the current: 1 for Poissonian transfer."""
        lead = self._countable(lead)

        def ratio(version: Version) -> float:
            current, noise = self._counted(version, lead)
            if abs(current) <= 1e-6 * abs(noise):
                raise ValueError("No current flows, so there is no Fano factor: use noise()")
            return noise / abs(current)

        self._doubt_slowest()
        found = self._refiner.refined(
            "Fano factor", ratio, lambda x: 1 + abs(x), counted=True, max_bond=max_bond
        )
        return with_error(*found, return_error)

    def __repr__(self) -> str:
        return f"<SteadyState: {self._summary(self.populations)}>"
