"""What a run and a steady state share: a density matrix and currents."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import checks
from ..common.calibration import ENERGY_POWER, POWER, SPECTRAL_PRECISION
from ..common.checks import Array
from ..impurity.operators import flavour_index
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.outputs import sizes
from ..solvers.outputs.recording import ENERGY, HEAT, PARTICLE
from ..solvers.setup.bosons import Ladder
from .real_time import InRealTime
from .studied import Pick


class Observables(InRealTime):
    """A density matrix and currents, with any leading axis of time."""

    _currents: Array

    def _held(
        self,
        name: str,
        pick: Callable[[Array, Array, Ladder], Array],
        size: float,
        tol: float | None,
        return_error: bool,
        needs_levels: bool = False,
    ) -> Any:
        """An output of `rho` and the currents, which needs no run unless it has its own `tol`."""

        def studied() -> Estimate:
            feels = not self._study.setup.hides_slowest
            output = Output(
                name, lambda x: pick(*self._observe(x), x.setup.ladder), size, feels_slowest=feels
            )
            return self._found(output, tol)

        if tol is not None or (needs_levels and self._hides_levels):
            return studied().returned(return_error)
        value = pick(self.rho, self._currents, Ladder())
        if self._end is None and self.error:  # the paper's builder keeps no runs
            return Estimate(value, np.full(np.shape(value), self.error * size)).returned(
                return_error
            )
        return self._stored(value, studied, return_error)

    def _of_rho(self, name: str, pick: Pick, size: float, tol: Any, return_error: bool) -> Any:
        return self._held(
            name, lambda rho, _, ladder: pick(rho, ladder), size, tol, return_error, True
        )

    def current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Particles per unit time from a lead into the impurity.

        Parameters
        ----------
        lead, flavour
            The lead's place in the list, and one flavour or by default all.
        tol
            The error allowed, as a share of a size that the problem sets; the guide lists them.
            By default it is ten times the result's own, and a plain run is not refined.
        return_error
            Return `(value, error)`. The error is None where no tolerance applies.

        Returns
        -------
        The current at each time.

        Examples
        --------
        >>> value, error = state.current(0, tol=1e-2, return_error=True)
        >>> print(f"{value:.2f}")
        0.14
        """
        lead, size = self._check_lead(lead), self.settings.get("gamma", 1.0)
        if self._setup and (tol or return_error):
            size = sizes.currents(self._setup, of_all_flavours=not flavour)[lead]
        return self._held(
            "the current",
            lambda _, x, __: self._flow(PARTICLE, lead, flavour, x),
            size,
            tol,
            return_error,
        )

    def energy_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Energy per unit time that particles carry out of a lead towards the impurity.

        For a bath of bosons it is the energy that the bath loses, and so its heat current too.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        The flow at each time.

        Examples
        --------
        >>> result.energy_current(0).shape
        (11,)
        """
        return self._energy_flow(ENERGY, lead, flavour, tol).returned(return_error)

    def heat_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The energy current, less the lead's chemical potential times its particle current.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        The flow at each time.

        Examples
        --------
        >>> print(f"{state.heat_current(0):.2f}")
        -0.07
        """
        return self._energy_flow(HEAT, lead, flavour, tol).returned(return_error)

    def _energy_flow(
        self, kind: int, lead: int, flavour: str | None, tol: float | None
    ) -> Estimate:
        stored = self._flow(kind, lead := self._check_lead(lead), flavour, self._currents)
        if tol is None and (self._end is None or (self.rho.ndim > 2 and not self.error)):
            return Estimate(stored)
        setup = self._study.setup
        energy = sizes.energy(setup) + (kind == ENERGY) * abs(setup.scales.centre + setup.voltage)
        output = Output(
            "the heat current" if kind == HEAT else "the energy current",
            lambda solution: self._flow_of(solution, kind, lead, flavour),
            sizes.currents(setup, of_all_flavours=not flavour)[lead] * energy,
            precision=SPECTRAL_PRECISION * setup.segments[-1].is_endless,
            feels_slowest=not setup.hides_slowest,
            power=POWER if self._is_integrated else ENERGY_POWER,
        )
        return self._found(output, tol)

    @property
    def _is_integrated(self) -> bool:
        """Whether energy flows come from the spectrum, and not from the bond's own probes."""
        return False

    def _flow_of(self, solution: Any, kind: int, lead: int, flavour: str | None) -> Array:
        return self._flow(kind, lead, flavour, self._observe(solution)[1])

    def _check_lead(self, lead: int) -> int:
        return checks.lead_number(lead, self._currents.shape[-2])

    def _flow(self, kind: int, lead: int, flavour: str | None, currents: Array) -> Any:
        if flavour is not None and lead in self._bosons:
            raise ValueError(
                f"lead={lead} is a bath of bosons, which has no flavours: leave it out"
            )
        chosen = slice(None) if flavour is None else [flavour_index(self.flavours, flavour)]
        flows = currents[..., lead, :][..., chosen].sum(axis=-1)
        if np.isnan(flows[PARTICLE]).any():
            raise ValueError(
                "A merged influence functional tells its leads apart only as the 'modes' builder "
                "made it: use merge=False, or one functional for each lead. Beside a shared lead, "
                "a tilted magnet or a superconductor, currents need method='modes', unchanged"
            )
        if np.isnan(flows[min(kind, ENERGY)]).any():
            raise ValueError(
                "Energy and heat currents need method='modes', and a functional that has not "
                "been compressed or otherwise changed. A TwoTimeLead has none"
            )
        if np.isnan(flows[kind]).any():
            raise ValueError("A lead with occupation= has no mu, so no heat: use energy_current")
        return flows[kind][()]
