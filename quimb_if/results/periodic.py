"""What `periodic_state` returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import checks
from ..common.calibration import ENERGY_POWER, SPECTRAL_PRECISION
from ..common.checks import Array
from ..impurity.operators import flavour_index
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.methods.periodic import Periodic
from ..solvers.outputs import sizes
from ..solvers.outputs.recording import HEAT, PARTICLE
from ..solvers.setup.setup import Setup
from ..solvers.stationary.symmetry import twin_of
from .trajectory import Trajectory

_PLAIN_GOAL = 1e-2  # of the mean over the period, as a share of a spectrum's size


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicState(Trajectory):
    """The state over one period, and its means. As `initial` it is the state at t = 0.

    Attributes
    ----------
    times, rho, populations, error, trace_drift, discarded_weight, settings
        As in a `Result`.
    """

    def _method(self, setup: Setup) -> type[Periodic]:
        return Periodic

    def _mean(self, kind: int, lead: int, flavour: str | None, tol: float | None) -> Estimate:
        setup, lead = self._study.setup, self._check_lead(lead)
        self._flow(kind, lead, flavour, self._currents)  # refuses what cannot be known
        size = sizes.currents(setup)[lead] * (sizes.energy(setup) if kind == HEAT else 1.0)
        name = "the mean heat current" if kind == HEAT else "the mean current"
        output = Output(name, lambda x: self._flow(kind, lead, flavour, x.mean_currents), size)
        output = replace(output, power=ENERGY_POWER) if kind == HEAT else output
        return self._found(output, tol)

    def mean_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The mean of `current` over the period.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{cycle.mean_current(1):.1f}")
        -0.1
        """
        return self._mean(PARTICLE, lead, flavour, tol).returned(return_error)

    def mean_heat_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The mean of `heat_current` over the period.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(cycle.mean_heat_current(0) + cycle.mean_heat_current(1) < 0)
        True
        """
        return self._mean(HEAT, lead, flavour, tol).returned(return_error)

    def spectral_function(
        self,
        omega: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """-Im / pi of the integral of exp(i omega s) G^R(t + s, t) over s, averaged over t.

        Parameters
        ----------
        omega, flavour, tol, return_error
            As for `SteadyState.spectral_function`.

        Returns
        -------
        An array like `omega`. It integrates to 1.

        Examples
        --------
        >>> print(f"{cycle.spectral_function(0.0):.1f}")
        0.2
        """
        omega, setup = checks.points("omega", omega), self._study.setup
        index, size = self._index(flavour), 1 / (np.pi * setup.gamma)
        goal = checks.positive(
            "tol", tol or self._looser * (self._numerics.tol or 0) or _PLAIN_GOAL
        )

        def found(solution: Periodic) -> tuple[Array, ...]:
            pair = solution.spectra.retarded(omega.ravel() + 0j, index, goal / 4 / setup.gamma)
            return tuple(x.reshape(omega.shape) / np.pi for x in pair)

        name, precision = "the spectrum", SPECTRAL_PRECISION
        output = Output(
            name,
            lambda x: -found(x)[0].imag,
            size,
            precision,
            lambda x: found(x)[1],
        )
        return self._found(output, tol).returned(return_error)

    def _index(self, flavour: str | None) -> int:
        if flavour is not None:
            return flavour_index(self.flavours, flavour)
        assert self._end is not None
        setup, (segment,) = self._study.setup, self._study.setup.segments
        samples = max(len(segment.hamiltonians), 0 if segment.jumps is None else len(segment.jumps))
        moments = (setup.liouvillian(segment, k) for k in range(samples))
        if any(twin_of(self._end, x, len(self.flavours) - 1) for x in moments):
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        return 0

    def __repr__(self) -> str:
        mean = self._summary(self.populations.mean(axis=0))
        return f"<PeriodicState at {len(self.times)} times; their mean: {mean}>"
