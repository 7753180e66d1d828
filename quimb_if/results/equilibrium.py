"""What `equilibrium` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from ..common import checks
from ..common.calibration import ENERGY_POWER
from ..common.checks import Array
from ..influence.functional import InfluenceFunctional
from ..networks.tn import Network
from ..solvers.methods.imaginary import Imaginary
from ..solvers.outputs import circle
from ..solvers.setup.setup import Numerics
from ..solvers.setup.thermal import Thermal
from .thermal import ThermalCorrelators


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(ThermalCorrelators):
    """The Gibbs state of impurity and leads. All of it refers to H - mu N.

    Attributes
    ----------
    rho, populations, error, settings
        As in a `Result`, without the axis of time. `settings` has "beta" and "mu" and no "horizon",
        and its errors have the part "data": what Matsubara data leave open.
    """

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _setup: Thermal
    _numerics: Numerics

    def _earlier(self) -> NoReturn:
        raise TypeError(
            "initial cannot be an Equilibrium, which holds no state of the leads in real time: "
            "start from steady_state(impurity, leads), or uncorrelated from its rho"
        )

    def free_energy(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """-ln Z / beta of the whole, less that of the leads alone.

        Parameters
        ----------
        tol, return_error
            As for `green`. The size is Gamma plus the largest addition energy.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{thermal.free_energy():.1f}")
        -2.8
        """
        size = self._setup.energy
        found = self._output(
            "the free energy",
            lambda x: x.free_energy,
            size,
            tol,
            lambda x: x.free_energy_doubt() / size,
            ENERGY_POWER,
        )
        return found.returned(return_error)

    def entropy(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """That of the whole, less that of the leads alone, in units of Boltzmann's constant.

        Parameters
        ----------
        tol, return_error
            As for `green`. It is beta times a difference of energies, so the size is beta Gamma,
            and at least 1.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{thermal.entropy():.1f}")
        0.9
        """
        size = max(1, self._setup.beta * self._setup.gamma)
        found = self._output(
            "the entropy",
            Imaginary.entropy,
            size,
            tol,
            lambda x: x.entropy_doubt() / size,
            ENERGY_POWER,
        )
        return found.returned(return_error)

    def current(
        self, lead: int = 0, *, tol: float | None = None, return_error: bool = False
    ) -> Any:
        """Particles per unit time from a lead into the impurity: a supercurrent.

        Parameters
        ----------
        lead
            Its place in the list.
        tol, return_error
            As for `green`. The size is the lead's own Gamma.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{abs(thermal.current(0)):.2f}")
        0.00
        """
        lead = checks.lead_number(lead, len(self._setup.leads))
        size = self._setup.leads[lead].scale(self._setup.beta) or 1.0
        return self._output("the current", lambda x: x.functions.current(lead), size, tol).returned(
            return_error
        )

    def functionals(
        self, *, dt: float | None = None, max_bond: int | None = None
    ) -> dict[str, InfluenceFunctional]:
        """The influence functionals along imaginary time, as quimb matrix product states.

        Parameters
        ----------
        dt, max_bond
            The longest step, and the bond; by default those of the finest run.

        Returns
        -------
        A dict, by the flavour on whose wire each hangs in `network`; "bosons2" for a bath of
        bosons that is `leads[2]`.

        Examples
        --------
        >>> thermal.functionals(dt=0.1, max_bond=16)["up"].steps
        10
        """
        return circle.functionals(self._setup, *self._resolution(dt, max_bond))

    def network(
        self,
        operators: Sequence[tuple[Any, float]] = (),
        *,
        dt: float | None = None,
        max_bond: int | None = None,
    ) -> Network:
        """The dense network of gates and influence functionals along imaginary time.

        Parameters
        ----------
        operators
            (operator, tau) pairs from left to right, with times that fall from beta to 0.
        dt, max_bond
            As for `functionals`. The step is shortened until it divides every tau.

        Returns
        -------
        A quimb `TensorNetwork`, which contracts to the expectation value in that one plain run.

        Examples
        --------
        >>> tn = thermal.network([(dot.d("up"), 1.0), (dot.ddag("up"), 0.0)], max_bond=16)
        >>> print(f"{tn.contract().real:.2f}")
        0.20
        """
        return circle.network(self._setup, operators, *self._resolution(dt, max_bond))

    def _resolution(self, dt: float | None, max_bond: int | None) -> tuple[float, int, int]:
        bond = self._numerics.bond or self.settings["max_bond"]
        return (
            self.settings["dt"] if dt is None else checks.positive("dt", dt),
            bond if max_bond is None else checks.count("max_bond", max_bond),
            max_bond or self._setup.boson_bond(self._numerics),
        )

    def __repr__(self) -> str:
        return f"<Equilibrium at beta={self._setup.beta:g}: {self._summary(self.populations)}>"
