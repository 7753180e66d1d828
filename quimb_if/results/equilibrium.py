"""What `equilibrium` returns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NoReturn, Self

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Estimate, Output, Tolerance
from ..accuracy.study import Study
from ..common import Array, checks, tuned
from ..networks.tn import Network
from ..solvers.methods.thermal import METHOD, Thermal
from ..solvers.outputs import thermal_network
from ..solvers.outputs.matsubara import MatsubaraFunctions, checked_frequencies
from ..solvers.outputs.recording import flavour_of_flow
from ..solvers.setup.circle import Circle, circle_of, has_like_flavours
from ..solvers.setup.problem import Problem
from .record import settings_from
from .stationary import StationaryState

Doubt = Callable[[MatsubaraFunctions], float]  # the share of an output that the data leave open


def _of_size_one(
    problem: Problem, name: str, read: Callable[[Thermal], Array], doubt: Doubt
) -> Output:
    has_data = circle_of(problem).fits
    return Output(name, read, of_data=(lambda x: doubt(x.functions)) if has_data else None)


def _effort(numerics: Numerics) -> float:
    return (numerics.bond or 1) * 2 ** (numerics.halvings + numerics.tighter)


class Equilibrium(StationaryState):
    """The Gibbs state of impurity and leads. All of it refers to H - mu N.

    Attributes
    ----------
    rho, populations, error, settings
        As in a `Result`, without the axis of time. `settings` also has "beta" and "mu", and its
        errors have the part "data": what Matsubara data leave open.
    """

    @classmethod
    def _from_study(
        cls,
        study: Study[Problem],
        tol: float | None,
        impurity: Any,
        leads: list[Any],
        start: Numerics | None,
    ) -> Self:
        """Solve for rho, and keep the study for all other outputs."""
        problem, circle = study.problem, circle_of(study.problem)
        doubt = MatsubaraFunctions.state_doubt
        output = _of_size_one(problem, "rho", lambda x: x.problem.levels.shown(x.rho), doubt)
        output = replace(output, of_display=lambda x: x.problem.levels.hidden(x.rho))
        found = study.found(output, tol, start=start)
        described = {"impurity": repr(impurity), "leads": list(map(repr, leads)), "method": METHOD}
        used = {"beta": circle.beta, "mu": circle.mu} | study.solution(found.numerics).settings
        result = cls(
            flavours=problem.flavours,
            rho=found.value,
            error=found.largest_error,
            settings=described | settings_from(found, used, tol, problem.gamma),
            _problem=problem,
            _numerics=found.numerics,
        )
        return found.vouched(result._keeping(study))

    @cached_property
    def _study(self) -> Study[Problem]:
        return Study(self._problem, Thermal)

    @property
    def _circle(self) -> Circle:
        return circle_of(self._problem)

    @property
    def _refined(self) -> Numerics:
        """The numerics that its most demanding output has needed."""
        return vars(self).get("_latest", self._numerics)

    @property
    def _finest(self) -> Any:
        return self._peek(lambda solution: solution.functions)

    def _earlier(self) -> NoReturn:
        raise TypeError(
            "initial cannot be an Equilibrium, which holds no state of the leads in real time: "
            "start from steady_state(impurity, leads), or uncorrelated from its rho"
        )

    def _observe(self, solution: Thermal) -> tuple[Array, Array]:
        return solution.rho, None

    def _distinct(self) -> list[str]:
        return list(self.flavours[: 1 if has_like_flavours(self._problem) else None])

    def _of_state(
        self,
        name: str,
        read: Callable[[Any], Array],
        size: Array,
        tol: Tolerance,
        doubt: Doubt = MatsubaraFunctions.state_doubt,
        power: float = tuned.POWER,
    ) -> Estimate:
        """The error of one number may vanish by chance, so it is judged beside the rest and rho."""
        size = np.asarray(size)

        def beside_rho(solution: Thermal) -> Array:
            rho = solution.problem.levels.shown(solution.rho)
            return np.r_[np.ravel(read(solution) / size), rho.ravel()]

        like = np.asarray(self._peek(read))

        def value_of(values: Array) -> Array:
            value = size * values[: like.size].reshape(like.shape)
            return value if np.iscomplexobj(like) else value.real

        output = _of_size_one(self._problem, name, beside_rho, doubt)
        found = self._found(replace(output, power=power, pooled=2 * tuned.POOLED), tol)
        vars(self)["_latest"] = max(self._refined, found.numerics, key=_effort)
        return found.mapped(value_of, lambda errors: size * errors[: like.size].reshape(like.shape))

    def _green(self, z: Any, row: int, column: int, tol: float | None) -> Estimate:
        flat = (z := checked_frequencies(z, self._circle)).ravel()
        own = abs(self._finest.green(flat)[:, [row, column], [row, column]]).max(axis=1)

        def read(solution: Thermal) -> Array:
            return solution.functions.green(flat)[:, row, column].reshape(z.shape)

        return self._of_state("G", read, own.reshape(z.shape), tol)

    def _self_energy(self, z: Any, row: int, tol: float | None) -> Estimate:
        flat = (z := checked_frequencies(z, self._circle)).ravel()

        def read(solution: Thermal) -> Array:
            return solution.functions.self_energy(flat, row).reshape(z.shape)

        sigma, green = self._finest.self_energy(flat, row), self._finest.green(flat)[:, row, row]
        # The change that moves G by tol; at high frequencies a share of the problem's energy.
        size = np.minimum(1 / abs(green), abs(sigma) + self._circle.energy)
        return self._of_state("Sigma", read, size.reshape(z.shape), tol)

    def _susceptibility(self, z: Any, pair: list[Array], tol: float | None) -> Estimate:
        """The Matsubara susceptibility, whose size is that of the two static ones."""
        flat = (z := checked_frequencies(z, circle := self._circle, even=True)).ravel()
        is_real = np.array_equal(*pair) and np.allclose(pair[0], pair[0].conj().T, 0, 1e-13)

        def read(solution: Thermal) -> Array:
            lifted = map(solution.problem.levels.operators, pair)
            values = solution.functions.susceptibility(flat, *lifted).reshape(z.shape)
            return values.real if is_real else values

        # What cannot move, such as a multiple of the identity, still has the size of a kick.
        static = [
            abs(self._finest.susceptibility(np.zeros(1), x, x.conj().T)[0])
            + np.linalg.norm(x, 2) ** 2 * min(circle.beta, 1 / circle.energy) / 4
            for x in map(self._peek(lambda x: x.problem.levels).operators, pair)
        ]
        return self._of_state("the susceptibility", read, np.sqrt(np.prod(static)) or 1.0, tol)

    def _current(self, lead: int, flavour: str | None, tol: Tolerance, return_error: bool) -> Any:
        lead = checks.lead_number(lead, len(self._circle.leads))
        index = flavour_of_flow(self._problem, self.flavours, lead, flavour)
        size = self._circle.leads[lead].scale(self._circle.beta) or 1.0
        found = self._of_state("the current", lambda x: x.functions.current(lead, index), size, tol)
        return found.returned(return_error)

    def green_matrix(self, z: Any, *, tol: float | None = None, return_error: bool = False) -> Any:
        """G between all flavours.

        Parameters
        ----------
        z, tol, return_error
            As for `green`.

        Returns
        -------
        An array of the shape (z, flavours, flavours).

        Examples
        --------
        >>> thermal.green_matrix(1j * np.pi / 2 * np.array([1, 3, 5])).shape
        (3, 2, 2)
        """
        z, own = checked_frequencies(z, self._circle), slice(len(self.flavours))

        def read(functions: MatsubaraFunctions) -> Array:
            return functions.green(z.ravel())[:, own, own]

        sizes = abs(read(self._finest).diagonal(0, 1, 2))
        return self._matrices("G", z, read, sizes, tol).returned(return_error)

    def self_energy_matrix(
        self, z: Any, *, tol: float | None = None, return_error: bool = False
    ) -> Any:
        """Sigma = 1 / G_0 - 1 / G, where G_0 has the leads and all one-particle terms.

        Parameters
        ----------
        z, tol, return_error
            As for `self_energy`.

        Returns
        -------
        An array of the shape (z, flavours, flavours). It has the Hartree term, and is zero without
        interaction. With pairing it is the normal block of the matrix on (d, d^+).

        Examples
        --------
        >>> print(thermal.self_energy_matrix(1j * np.pi / 2).real.diagonal().round(2))
        [2. 2.]
        """
        flat = (z := checked_frequencies(z, self._circle)).ravel()
        sigma = self._finest.self_energy_matrix(flat).diagonal(0, 1, 2)
        green = self._finest.green(flat).diagonal(0, 1, 2)[:, : len(self.flavours)]
        sizes = np.minimum(1 / abs(green), abs(sigma) + self._circle.energy)
        found = self._matrices("Sigma", z, lambda x: x.self_energy_matrix(flat), sizes, tol)
        return found.returned(return_error)

    def _matrices(
        self, name: str, z: Array, read: Callable[[Any], Array], sizes: Array, tol: float | None
    ) -> Estimate:
        """Refine matrices on the flavours, whose diagonals have these `sizes`."""
        shape = *z.shape, *(len(self.flavours),) * 2
        size = np.maximum(sizes[:, None], sizes[..., None]).reshape(shape)
        return self._of_state(name, lambda x: read(x.functions).reshape(shape), size, tol)

    def green_tau(
        self,
        tau: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The Green's function in imaginary time, G(tau) = -<d_flavour(tau) d_other^+>.

        Parameters
        ----------
        tau
            Any times from 0 to beta. The two ends are the limits from inside.
        flavour, other, tol, return_error
            As for `green`. The size is 1.

        Returns
        -------
        An array like `tau`; real unless `other` differs.

        Examples
        --------
        >>> print(thermal.green_tau([0.0, 2.0]).round(2))
        [-0.5 -0.5]
        """
        tau = thermal_network.checked_times("tau", tau, self._circle.beta)
        row, column = self._components(flavour, other)

        def read(solution: Thermal) -> Array:
            values = solution.functions.green_tau(tau.ravel(), row, column).reshape(tau.shape)
            return values.real if row == column else values

        return self._of_state("G(tau)", read, 1.0, tol).returned(return_error)

    def free_energy(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The free energy -ln Z / beta of the whole, less that of the leads alone.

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
        if self._circle.has_plateau:
            raise ValueError(
                "The free energy diverges on a WideBand, as the logarithm of its width: use a "
                "FlatBand or a Lorentzian. The entropy is finite"
            )
        own = "the free energy", attrgetter("free_energy"), (size := self._circle.energy), tol
        found = self._of_state(*own, lambda x: x.free_energy_doubt() / size, tuned.LOW_POWER)
        return found.returned(return_error)

    def entropy(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The entropy of the whole, less that of the leads alone, with k_B = 1.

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
        size = max(1, self._circle.beta * self._problem.gamma)
        own = "the entropy", Thermal.entropy, size, tol
        found = self._of_state(*own, lambda x: x.entropy_doubt() / size, tuned.LOW_POWER)
        return found.returned(return_error)

    def functionals(
        self, *, dt: float | None = None, max_bond: int | None = None
    ) -> dict[str, Any]:
        """The influence functionals along imaginary time, as quimb matrix product states.

        Parameters
        ----------
        dt, max_bond
            The longest step, and the bond; by default those of the finest run.

        Returns
        -------
        A dict of `InfluenceFunctional`s, by the name that each has in the tags of `network`.

        Examples
        --------
        >>> thermal.functionals(dt=0.1, max_bond=16)["up"].steps
        10
        """
        return thermal_network.functionals(self._problem, *self._resolution(dt, max_bond))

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
        return thermal_network.network(self._problem, operators, *self._resolution(dt, max_bond))

    def _resolution(self, dt: float | None, max_bond: int | None) -> tuple[Any, ...]:
        dt = self.settings["dt"] if dt is None else checks.positive("dt", dt)
        return self._numerics, dt, None if max_bond is None else checks.count("max_bond", max_bond)

    def plot(self, tau: Any = None, *, flavour: str | None = None, ax: Any = None) -> Any:
        """Plot G(tau), with its error as a band.

        Parameters
        ----------
        tau, flavour, ax
            By default from 0 to beta, of all flavours that may differ, and on new axes.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = thermal.plot()
        """
        tau = np.linspace(0, self._circle.beta, 401) if tau is None else np.asarray(tau)
        ax = self._plot(ax, tau, self.green_tau, flavour)
        ax.set(xlabel=r"$\tau$", ylabel=r"$G(\tau)$")
        return ax

    def __repr__(self) -> str:
        return f"<Equilibrium at beta={self._circle.beta:g}: {self._summary(self._of_flavours)}>"
