"""What `steady_state` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Estimate, Output, Tolerance
from ..common import Array, checks, tuned
from ..solvers.methods.direct import steady_method
from ..solvers.methods.steady import Steady
from ..solvers.outputs import response, sizes
from ..solvers.setup.continuation import Earlier
from ..solvers.setup.problem import Problem
from .spectral import SteadySpectra


class SteadyState(SteadySpectra):
    """The stationary state: `rho`, `populations`, currents, spectra and their derivatives.

    Attributes
    ----------
    rho, populations, error, settings
        As in a `Result`, without the axis of time. In `settings`, "method" is "direct-product",
        "direct-joint", "direct-mps" or "evolving", and only the last has a "dt". "rotation" is any
        shift of the superconductors. "jump_rate" is the fastest of any weak jumps that the solver
        has added to fill and empty states far from every band.
    mps, mpo
        Under "direct-mps", the state of the dot and the leads' modes as a `MatrixProductState`,
        and the generator L, which annihilates it, as a `MatrixProductOperator`.
    """

    def _method(self, problem: Problem) -> type[Steady]:
        return steady_method(problem)

    @staticmethod
    def _observed(solution: Any, **own: Any) -> tuple[Array, Array]:
        return solution.observed

    @staticmethod
    def _details(solution: Any, **own: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return solution.settings, {}

    def _observe(self, solution: Steady) -> tuple[Array, Array]:
        return solution.observed

    def _earlier(self) -> Earlier:
        """A matrix product state has no functionals to go on with, so those solve it again."""
        if not self._problem.is_mps:
            return super()._earlier()
        numerics = Numerics(tol=self._numerics.tol)
        return replace(
            self, _problem=replace(self._problem, is_mps=False), _numerics=numerics
        )._earlier()

    @property
    def mps(self) -> MatrixProductState:
        """The state of the dot and the leads' modes; see docs/kondo.md for its sites."""
        return self._on_modes().state.as_mps()

    @property
    def mpo(self) -> MatrixProductOperator:
        """The generator L of the dot and the leads' modes, on the sites of `mps`."""
        return self._on_modes().ladder.operator.as_mpo()

    def _on_modes(self) -> Any:
        """The finest run, if its state is a matrix product state over the modes."""
        if not self._problem.is_mps:
            raise ValueError(
                f"Only the method 'direct-mps' has an mps, and this state is from "
                f"{self.settings['method']!r}: see docs/kondo.md for when that is chosen"
            )
        return self._peek(lambda solution: solution)

    def _differentiated(self, output: Output, tol: Tolerance, *changes: Any) -> Estimate:
        start = response.for_response(self._problem, self._numerics, *changes)
        return self._found(replace(output, precision=self._study.method.precision), tol, start)

    def conductance(
        self,
        lead: int = 0,
        *,
        bias: Sequence[float] | None = None,
        tol: float | None = None,
        rtol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """dI/dV of a lead. One channel conducts at most 1 / 2 pi.

        Parameters
        ----------
        lead, tol, rtol, return_error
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
        lead, shares = self._lead(lead), response.bias_shares(self._problem, bias)
        change = response.by_bias(self._problem, shares)
        size = sizes.conductance(self._problem, lead, shares)
        output = Output("the conductance", lambda x: response.response(x, lead, change)[0], size)
        return self._differentiated(output, self._wanted(tol, rtol), change).returned(return_error)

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
        if len(leads := response.fermionic(self._problem)) != 2:
            raise ValueError(f"linear_response needs two leads, but there are {len(leads)}")
        conductance = sizes.conductance(self._problem, leads[0], (0.5, -0.5))
        size = [conductance, 1, conductance * np.pi**2 / 3 / response.common_beta(self._problem)]
        # The bond's own probe of the heat converges slowly.
        both = response.BY_BIAS, response.BY_HEAT
        is_probed = bool(response.fitted_for(self._problem, *both))
        if is_probed and self._problem.has_plateau:
            raise ValueError(
                "On a WideBand, linear_response needs a closed impurity that both leads serve in "
                "one proportion: use conductance() and heat_current(), or a FlatBand"
            )
        output = Output("the linear response", response.linear_response, np.array(size))
        output = replace(output, is_energy=True).slowed(is_probed)
        changes = (response.of_all_leads(self._problem, x) for x in both)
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
        rtol: float | None = None,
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
        rtol
            As for `current`.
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
        leads = self._lead(lead), self._lead(lead if other is None else other)
        is_static = leads[0] == leads[1] and not omega.any()

        def read(solution: Steady) -> Array:
            if is_static:
                values = solution.current_and_noise(leads[0])[1] + 0j * omega
            else:
                values = solution.noise(abs(omega).ravel(), *leads).reshape(omega.shape)
            return values.real if other is None else np.where(omega < 0, values.conj(), values)

        size = sizes.noise(self._problem, leads, is_static=not omega.any())
        output = Output("the noise", read, size, 1e-6 if is_static else tuned.SPECTRAL_PRECISION)
        return self._counted(output, self._wanted(tol, rtol), leads, max_bond).returned(
            return_error
        )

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
        lead = self._lead(lead)

        def ratio(solution: Steady) -> float:
            current, noise = solution.current_and_noise(lead)
            if abs(current) <= 1e-6 * abs(noise):
                raise ValueError("No current flows, so there is no Fano factor: use noise()")
            return noise / abs(current)

        output = Output("the Fano factor", ratio, sizes.fano(self._problem), 1e-6)
        return self._counted(output, tol, [lead], max_bond).returned(return_error)

    def __repr__(self) -> str:
        return f"<SteadyState: {self._summary(self._of_flavours)}>"
