"""How a result goes on with the study that it came from, for its other outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self

import numpy as np

from ..common import checks, progress
from ..common.checks import Array
from ..common.convergence import warn
from ..impurity.operators import as_matrix
from ..impurity.states import state_names
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.accuracy.study import Study
from ..solvers.setup.bosons import Ladder
from ..solvers.setup.continuation import Earlier
from ..solvers.setup.setup import Numerics

Pick = Callable[[Array, Ladder], Array]  # from rho, on the levels of that ladder


def with_hidden_levels(error: float, settings: dict[str, Any], weight: float) -> float:
    """The error of a rho whose top level holds this `weight` from above. It notes that too."""
    if weight:
        settings["errors"]["levels"] = settings["errors"].get("levels", 0.0) + weight
    if weight > settings["tol"]:
        warn(
            f"The top level of the mode fills: in rho it also holds the weight {weight:.2g} of "
            "higher ones, which is part of the error. Give the impurity more levels"
        )
    return error + weight


def draw_band(ax: Any, x: Array, values: Array, error: Any, *style: str, label: str) -> None:
    (line,) = ax.plot(x, values, *style, label=label)
    if error is not None and np.isfinite(error).all():
        ax.fill_between(x, values - error, values + error, color=line.get_color(), alpha=0.25, lw=0)


class Studied(ABC):
    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _numerics: Numerics  # of its finest run
    _looser = 1.0  # than its own tolerance, is the default for its other outputs

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]

    @property
    @abstractmethod
    def _study(self) -> Study: ...

    @abstractmethod
    def _earlier(self) -> Earlier:
        """As the start of another run."""

    @abstractmethod
    def _of_rho(self, name: str, pick: Pick, size: float, tol: Any, return_error: bool) -> Any: ...

    @property
    def _hides_levels(self) -> bool:
        """Whether the runs gave a mode more levels than `rho` shows."""
        return (
            bool(self.error)
            and self.settings.get("levels", 0) << len(self.flavours) > self.rho.shape[-1]
        )

    def _keeping(self, study: Study) -> Self:
        """So that the runs which it came from serve its other outputs."""
        vars(self)["_study"] = study
        return self

    def _found(
        self,
        output: Output,
        tol: float | None,
        start: Numerics | None = None,
        cap: int | None = None,
    ) -> Estimate:
        """There is an error if the output or the result has a tolerance."""
        study, start = self._study, start or self._numerics
        with progress.showing(None):
            if tol is None and start.tol is None:
                return study.read(output, start)
            tol = self._looser * (start.tol or 0) if tol is None else checks.positive("tol", tol)
            cap = cap or max(study.bonds()[-1], start.bond or 0)
            return study.estimate(output, tol, start, cap)

    def _peek(self, read: Callable[[Any], Any]) -> Any:
        """A first look at the finest run, such as for the size of an output."""
        with progress.showing(None):
            return self._study.peek(read, self._numerics.made)[0]

    def _stored(self, value: Array, output: Callable[[], Estimate], return_error: bool) -> Any:
        """Return a `value` that the result holds. Only its error needs the runs of `output`."""
        found = output().around(value) if return_error and self.error else Estimate(value)
        return found.returned(return_error)

    @property
    def populations(self) -> Array:
        """The diagonal of `rho`."""
        return np.diagonal(self.rho, 0, -2, -1).real.copy()

    def expect(self, operator: Any, *, tol: float | None = None, return_error: bool = False) -> Any:
        """Tr(rho operator).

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

        def pick(rho: Array, ladder: Ladder) -> Array:
            values = np.einsum("...ij,ji->...", rho, ladder.operators(matrix))
            return values.real if is_hermitian else values

        size = float(np.linalg.norm(matrix, 2)) or 1.0
        return self._of_rho("the expectation value", pick, size, tol, return_error)

    def _of_flavours(self, populations: Array) -> Array:
        """Summed over the levels of any modes."""
        return populations.reshape(*populations.shape[:-1], -1, 2 ** len(self.flavours)).sum(
            axis=-2
        )

    def _summary(self, populations: Array) -> str:
        populations = self._of_flavours(populations)
        ranked = sorted(np.argsort(-populations)[:4])
        names = state_names(self.flavours)
        listed = ", ".join(f"{names[k]} {populations[k]:.4f}" for k in ranked)
        settings = [f"{k}={v:g}" for k in ("dt", "max_bond") if (v := self.settings.get(k))]
        error = "error not estimated" if self.error is None else f"error {self.error:.1e}"
        return f"{listed}{', ...' * (len(names) > 4)}; {', '.join([*settings, error])}"
