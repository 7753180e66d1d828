"""What `steady_state` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import checks
from ..common.calibration import SPECTRAL_PRECISION
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.operators import conserves_number, even_pair
from ..influence.modes.fit import Derivative
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.methods.resting import Resting, resting_method
from ..solvers.outputs import response, sizes
from ..solvers.outputs.flux import Flux, has_flux
from ..solvers.outputs.recording import HEAT, PARTICLE
from ..solvers.setup.setup import Numerics, Setup
from .spectral import SpectralObservables

_NO_BIAS = (
    "A conductance cannot bias a superconductor, nor a normal lead at mu=0 that is merged with "
    "one: give the normal lead a small mu, and let bias= move only that"
)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(SpectralObservables):
    """The stationary state: `rho`, `populations`, currents, spectra and their derivatives.

    Attributes
    ----------
    rho, populations, error, settings
        As in a `Result`, without the axis of time. In `settings`, "dt" is None if the state was
        solved for, and there is no "state_bond". "rotation" is the shift of the superconductors,
        if they have one. "jump_rate" is the fastest of the weak jumps that the solver has added
        to fill and empty states far from every band, if there are any.
    """

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint
    _setup: Setup
    _numerics: Numerics

    def _method(self, setup: Setup) -> type[Resting]:
        return resting_method(setup)

    def _observe(self, solution: Resting) -> tuple[Array, Array]:
        return solution.observed

    @property
    def _is_integrated(self) -> bool:
        return has_flux(self._setup)

    def _flow_of(self, solution: Resting, kind: int, lead: int, flavour: str | None) -> Array:
        if not has_flux(setup := self._setup):
            flow, current = (
                self._flow(x, lead, flavour, solution.observed[1]) for x in (kind, PARTICLE)
            )
            return flow + (kind != HEAT) * setup.voltage * current
        baths = [x for x in setup.baths if flavour in (None, self.flavours[x.flavour])]
        if not (own := [x.leads[lead] for x in baths if lead in x.leads]):
            return np.zeros(())
        mine = {x.flavour: x.reservoirs for x in baths}
        alone = bool(flavour and self._distinct()[1:])
        flux = Flux(solution.spectra, lead, [mine], alone=alone)
        return flux.flows(mine, own[0].mu if kind == HEAT else 0.0)[1]

    def _differentiated(self, output: Output, tol: float | None, *changes: Derivative) -> Estimate:
        if any(self._is_on_pairs(k) and any(x) for each in changes for k, x in enumerate(each)):
            raise ValueError(_NO_BIAS)
        start = replace(self._numerics, derivatives=response.fitted_for(self._setup, *changes))
        return self._found(replace(output, precision=SPECTRAL_PRECISION), tol, start)

    def conductance(
        self,
        lead: int = 0,
        *,
        bias: Sequence[float] | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """dI/dV of a lead. One channel conducts at most 1 / 2 pi.

        Parameters
        ----------
        lead, tol, return_error
            As for `current`.
        bias
            d mu / dV of each lead of fermions. For two the default is (1/2, -1/2); beside a
            superconductor the normal lead takes all of V.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{state.conductance():.2f}")
        0.13
        """
        lead, fermionic = self._check_lead(lead), response.fermionic(self._setup)
        if (leads := len(fermionic)) == 2 and bias is None:
            first, second = map(self._is_on_pairs, fermionic)
            bias = (0.5, -0.5) if first == second else (0, -1) if first else (1, 0)
        shares = checks.finite_array("bias", () if bias is None else bias)
        if shares.shape != (leads,) or not shares.any():
            raise ValueError(
                f"bias must list d mu / dV for each of the {leads} leads of fermions, got {bias!r}"
            )
        change = response.of_all_leads(self._setup, tuple((x, 0.0) for x in shares))
        size = sizes.conductance(self._setup, lead, shares)
        output = Output("the conductance", lambda x: response.response(x, lead, change)[0], size)
        return self._differentiated(output, tol, change).returned(return_error)

    def linear_response(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The transport coefficients between two leads in equilibrium.

        Parameters
        ----------
        tol, return_error
            As for `current`.

        Returns
        -------
        A record of `conductance`, `thermopower` and `thermal_conductance`; so is the error.

        Examples
        --------
        >>> found = qif.steady_state(dot, [lead, lead], max_bond=32).linear_response()
        >>> print(f"{found.conductance:.2f}")
        0.15
        """
        if len(leads := response.fermionic(self._setup)) != 2:
            raise ValueError(f"linear_response needs two leads, but there are {len(leads)}")
        conductance = sizes.conductance(self._setup, leads[0], (0.5, -0.5))
        size = [conductance, 1, conductance * np.pi**2 / 3 / response.common_beta(self._setup)]
        # The bond's own probe of the heat converges slowly.
        is_probed = bool(response.fitted_for(self._setup, response.BY_BIAS))
        output = Output("the linear response", response.linear_response, np.array(size)).slowed(
            is_probed
        )
        changes = (
            response.of_all_leads(self._setup, x) for x in (response.BY_BIAS, response.BY_HEAT)
        )
        found = self._differentiated(output, tol, *changes)

        def record(values: Array) -> response.LinearResponse:
            return response.LinearResponse(*values.tolist())

        return found.mapped(record, record).returned(return_error)

    def noise(
        self,
        lead: int = 0,
        *,
        omega: Any = None,
        other: int | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
        return_error: bool = False,
    ) -> Any:
        """S(omega), the integral of exp(i omega t) <{dI(t), dI}> / 2 over all t.

        At zero frequency that is the variance of the transferred charge per unit time.

        Parameters
        ----------
        omega
            Real frequencies; by default 0.
        other
            The lead whose current stands at time 0; by default the same.
        lead, tol, max_bond, return_error
            As for `Result.cumulants`.

        Returns
        -------
        An array like `omega`, complex if `other` is given. In equilibrium S(0) = 2 G T.

        Examples
        --------
        >>> print(f"{state.noise(max_bond=64):.1f}")
        0.2
        >>> state.noise(0, omega=[0.5, 1.0], other=1, max_bond=32).dtype
        dtype('complex128')
        """
        omega = checks.points("omega", 0.0 if omega is None else omega)
        leads = self._check_lead(lead), self._check_lead(lead if other is None else other)
        is_static = leads[0] == leads[1] and not omega.any()

        def read(solution: Resting) -> Array:
            if is_static:
                values = solution.current_and_noise(leads[0])[1] + 0j * omega
            else:
                values = solution.noise(abs(omega).ravel(), *leads).reshape(omega.shape)
            return values.real if other is None else np.where(omega < 0, values.conj(), values)

        size = sizes.noise(self._setup, leads, is_static=not omega.any())
        output = Output(
            "the noise",
            read,
            size,
            1e-6 if is_static else SPECTRAL_PRECISION,
        )
        return self._counted(output, tol, leads, max_bond).returned(return_error)

    def susceptibility(
        self,
        omega: Any,
        A: Any,
        B: Any = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """chi(omega) = i times the integral of exp(i omega t) <[A(t), B]> from t = 0 on.

        Parameters
        ----------
        omega
            Any complex frequencies. At 0 it is d<A>/dh under -h B, and at i nu_n Matsubara's.
        A, B
            Even operators of the impurity. By default `B` is `A`.
        tol, return_error
            As for `current`. The size is the largest |chi| asked for, and at least
            |A| |B| / (Gamma + the largest addition energy).

        Returns
        -------
        A complex array like `omega`.

        Examples
        --------
        >>> print(f"{state.susceptibility(0.0, dot.sz()).real:.1f}")
        0.3
        """
        z, setup = checks.points("omega", omega, complex), self._setup
        pair = even_pair(A, B, len(self.rho), len(self.flavours))
        if setup.voltage and not conserves_number(np.array(pair), len(self.flavours)):
            raise ValueError(
                "Under a shift the pair amplitude turns, so it has no susceptibility of one "
                "frequency: count all energies from the superconductor, and leave its shift out"
            )

        def read(solution: Resting) -> Array:
            lifted = map(solution.setup.ladder.operators, pair)
            return solution.susceptibility(z.ravel(), *lifted).reshape(z.shape)

        rough = self._peek(read)
        least = np.linalg.norm(pair, 2, (1, 2)).prod() / (setup.gamma + setup.scales.energy)
        size = max(abs(rough).max(initial=0), least) or 1.0
        output = Output("the susceptibility", read, size, SPECTRAL_PRECISION)
        return self._found(output.slowed(setup.scales.is_slow), tol).returned(return_error)

    def fano(
        self,
        lead: int = 0,
        *,
        tol: float | None = None,
        max_bond: int | None = None,
        return_error: bool = False,
    ) -> Any:
        """The Fano factor: `noise` over the size of the current.

        Parameters
        ----------
        lead, tol, max_bond, return_error
            As for `Result.cumulants`.

        Returns
        -------
        A number, which is 1 for Poissonian transfer.

        Examples
        --------
        >>> print(f"{state.fano(max_bond=64):.0f}")
        1
        """
        lead = self._check_lead(lead)

        def ratio(solution: Resting) -> float:
            current, noise = solution.current_and_noise(lead)
            if abs(current) <= 1e-6 * abs(noise):
                raise ValueError("No current flows, so there is no Fano factor: use noise()")
            return noise / abs(current)

        output = Output("the Fano factor", ratio, sizes.fano(self._setup), 1e-6)
        return self._counted(output, tol, [lead], max_bond).returned(return_error)

    def __repr__(self) -> str:
        return f"<SteadyState: {self._summary(self.populations)}>"
