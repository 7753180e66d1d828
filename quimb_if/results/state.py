"""What all states of the impurity share: rho, currents, and a study to go on with for more."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Estimate, Output, Relative, Tolerance, largest
from ..accuracy.study import Study
from ..common import Array, checks, progress
from ..impurity.operators import as_matrix
from ..impurity.states import state_names
from ..solvers.setup.continuation import Earlier
from ..solvers.setup.levels import ModeLevels
from .record import Record, Variable

Pick = Callable[[Array, Array, ModeLevels], Array]  # from rho and the currents, on these levels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImpurityState(Record):
    """A density matrix, with any leading axis of time, and the problem that it solves."""

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    _problem: Any  # a `Problem`; None if no further run can be made
    _numerics: Numerics  # of its finest run
    _currents: Array = None  # any that it has, as (particle, energy or heat; time; lead; flavour)

    _looser = 1.0  # the default tolerance of its further outputs, over its own

    @property
    @abstractmethod
    def _study(self) -> Study: ...

    @abstractmethod
    def _earlier(self) -> Earlier:
        """This state as the start of another run."""

    @abstractmethod
    def _observe(self, solution: Any) -> tuple[Array, Array]:
        """rho and the currents of any run of its study."""

    @abstractmethod
    def _of_state(
        self, name: str, read: Callable[[Any], Array], size: float, tol: Tolerance
    ) -> Estimate:
        """Refine an output that follows from rho and the currents."""

    @abstractmethod
    def _current(
        self, lead: int, flavour: str | None, tol: Tolerance, return_error: bool
    ) -> Any: ...

    def _keeping(self, study: Study) -> Self:
        """Keep the runs that it came from, which then serve its other outputs."""
        if self._problem:
            vars(self)["_study"] = study
        return self

    def _found(
        self,
        output: Output,
        tol: Tolerance,
        start: Numerics | None = None,
        cap: int | None = None,
    ) -> Estimate:
        """Go on with the study for another output. That has an error if any tolerance applies."""
        study, start = self._study, start or self._numerics
        with progress.showing(None):
            if tol is None and start.tol is None:
                return study.read(output, start)
            if not isinstance(tol, Relative):
                tol = (
                    self._looser * (start.tol or 0) if tol is None else checks.positive("tol", tol)
                )
            cap = cap or max(study.bonds()[-1], start.bond or 0)
            return study.refined(output, tol, start, cap)

    def _wanted(self, tol: float | None, rtol: float | None) -> Tolerance:
        """What these two ask for together. A curve in time is judged by its largest value."""
        if rtol is None:
            return tol
        floor = 0.0 if tol is None else checks.positive("tol", tol)
        return Relative(checks.positive("rtol", rtol), floor, largest if self.rho.ndim > 2 else abs)

    def _peek(self, read: Callable[[Any], Any]) -> Any:
        """Read something from the finest run, such as the size of an output."""
        with progress.showing(None):
            return self._study.peek(read, self._numerics.made)[0]

    def _held(self, name: str, pick: Pick, size: float, tol: Tolerance, return_error: bool) -> Any:
        """Return a value that it holds. Only the error, or a `tol` of its own, needs runs."""

        def studied() -> Estimate:
            return self._of_state(
                name, lambda x: pick(*self._observe(x), x.problem.levels), size, tol
            )

        if tol is not None:
            return studied().returned(return_error)
        found = Estimate(value := pick(self.rho, self._currents, ModeLevels()))
        if return_error and self.error and self._problem:
            found = studied().around(value)
        elif self.error:
            found = Estimate(value, np.full(np.shape(value), self.error * size))
        return found.returned(return_error)

    @property
    def populations(self) -> Array:
        """The diagonal of `rho`."""
        return np.diagonal(self.rho, 0, -2, -1).real.copy()

    def expect(self, operator: Any, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The expectation value Tr(rho operator).

        Parameters
        ----------
        operator
            A matrix, or an operator of the impurity.
        tol, return_error
            As for `current`. The size is the operator's norm.

        Returns
        -------
        The value at each time; real if the operator is Hermitian.

        Examples
        --------
        >>> print(f"{state.expect(dot.n()):.2f}")
        1.00
        """
        matrix = as_matrix("operator", operator, self.rho.shape[-1])
        is_hermitian = abs(matrix - matrix.conj().T).max() <= 1e-13 * abs(matrix).max()

        def pick(rho: Array, _: Array, levels: ModeLevels) -> Array:
            values = np.einsum("...ij,ji->...", rho, levels.operators(matrix))
            return values.real if is_hermitian else values

        # The runs may have given an oscillator more levels than `rho` shows.
        if tol is None and self.error and self.settings.get("levels", 0) > self._levels:
            tol = self._looser * (self._numerics.tol or 0)
        size = float(np.linalg.norm(matrix, 2)) or 1.0
        return self._held("the expectation value", pick, size, tol, return_error)

    def current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Particles per unit time from a lead into the impurity.

        Parameters
        ----------
        lead, flavour
            The lead's place in the list, and one flavour or by default all.
        tol
            The error allowed, as a share of a size that the problem sets; docs/errors.md has them.
            By default it is ten times the result's own, and in equilibrium that one itself. A run
            at fixed parameters is refined only if this is given.
        rtol
            The error allowed, as a share of the value itself, or of a curve's largest. That suits a
            blocked current. If `tol` is given too, meeting either will do.
        return_error
            Return `(value, error)`. The error is None where no tolerance applies.

        Returns
        -------
        The current at each time. In equilibrium only a supercurrent flows.

        Examples
        --------
        >>> value, error = state.current(0, tol=1e-2, return_error=True)
        >>> print(f"{value:.2f}")
        0.14
        """
        return self._current(lead, flavour, self._wanted(tol, rtol), return_error)

    @property
    def _levels(self) -> int:
        """The levels of all oscillators together, as `rho` has them."""
        return self.rho.shape[-1] >> len(self.flavours)

    @property
    def _of_flavours(self) -> Array:
        """The populations, summed over the levels of any oscillators."""
        return self.populations.reshape(*self.rho.shape[:-2], self._levels, -1).sum(axis=-2)

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        names = state_names(self.flavours)
        if self._levels > 1:
            names = [f"{name}|{level}" for level in range(self._levels) for name in names]
        time = ("time",) * (self.rho.ndim - 2)
        variables = {
            "populations": ((*time, "state"), self.populations, self.error),
            "rho": ((*time, "ket", "bra"), self.rho + 0j, self.error),
        }
        return variables, dict.fromkeys(("state", "ket", "bra"), names)

    def _summary(self, populations: Array) -> str:
        """The largest of these populations, the settings and the error, in one line."""
        ranked = sorted(np.argsort(-populations)[:4])
        names = state_names(self.flavours)
        listed = ", ".join(f"{names[k]} {populations[k]:.4f}" for k in ranked)
        settings = [f"{k}={v:g}" for k in ("dt", "max_bond") if (v := self.settings.get(k))]
        error = "error not estimated" if self.error is None else f"error {self.error:.1e}"
        return f"{listed}{', ...' * (len(names) > 4)}; {', '.join([*settings, error])}"
