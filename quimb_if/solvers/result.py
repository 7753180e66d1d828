"""What `evolve` returns, and what it shares with a steady state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..impurity.operators import as_matrix, flavour_index
from ..impurity.states import state_names
from ..network.timeline import Checkpoint, Resumable
from . import counting
from .history import History, Rebuild
from .recording import ENERGY, HEAT, PARTICLE


class Observables(Resumable):
    """A density matrix and currents, with any leading axis of time."""

    flavours: tuple[str, ...]
    rho: Array
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None
    _history: History | None

    @property
    def populations(self) -> Array:
        """The diagonal of `rho`."""
        return np.diagonal(self.rho, 0, -2, -1).real.copy()

    def expect(self, operator: Any) -> Any:
        """Tr(rho operator); real if the operator is Hermitian."""
        matrix = as_matrix("operator", operator, self.rho.shape[-1])
        values = np.einsum("...ij,ji->...", self.rho, matrix)
        is_hermitian = abs(matrix - matrix.conj().T).max() <= 1e-13 * abs(matrix).max()
        return (values.real if is_hermitian else values)[()]

    def current(self, lead: int = 0, flavour: str | None = None) -> Any:
        """Particles per unit time from `lead` into the impurity, of one flavour or of all."""
        return self._flow(PARTICLE, lead, flavour)

    def energy_current(self, lead: int = 0, flavour: str | None = None) -> Any:
        """Energy per unit time that particles carry out of `lead` towards the impurity."""
        return self._flow(ENERGY, lead, flavour)

    def heat_current(self, lead: int = 0, flavour: str | None = None) -> Any:
        """The energy current, less the lead's chemical potential times its particle current."""
        return self._flow(HEAT, lead, flavour)

    def _check_lead(self, lead: int) -> int:
        leads = self._currents.shape[-2]
        if not -leads <= checks.count("lead", lead, least=-(10**9)) < leads:
            raise IndexError(f"lead={lead}, but there are {leads} leads, counted from 0")
        return lead % leads

    def _flow(self, kind: int, lead: int, flavour: str | None) -> Any:
        chosen = slice(None) if flavour is None else [flavour_index(self.flavours, flavour)]
        flows = self._currents[..., self._check_lead(lead), :][..., chosen].sum(axis=-1)
        if np.isnan(flows[PARTICLE]).any():
            raise ValueError(
                "A merged influence functional tells its leads apart only as the 'modes' builder "
                "made it: use merge=False, or one functional for each lead"
            )
        if np.isnan(flows[min(kind, ENERGY)]).any():
            raise ValueError(
                "Energy and heat currents need method='modes', and a functional that has not "
                "been compressed or otherwise changed"
            )
        if np.isnan(flows[kind]).any():
            raise ValueError("A lead with occupation= has no mu, so no heat: use energy_current")
        return flows[kind][()]

    def _checkpoint(self) -> Checkpoint:
        if self._end is None:
            raise ValueError(
                "This needs the leads' state at the end of the run, which only 'modes' "
                "functionals keep, as they were built: run with the Lead objects and "
                "method='modes'. For an uncorrelated start use initial=result.rho[-1]"
            )
        return self._end

    def _solved_again(self, rebuild: Rebuild) -> Checkpoint:
        end = self._checkpoint()
        assert self._history is not None
        return self._history.replay(end, rebuild)

    def _summary(self, populations: Array) -> str:
        ranked = sorted(np.argsort(-populations)[:4])
        names = state_names(self.flavours)
        listed = ", ".join(f"{names[k]} {populations[k]:.4f}" for k in ranked)
        settings = [f"{k}={v:g}" for k in ("dt", "max_bond") if (v := self.settings.get(k))]
        error = "error not estimated" if self.error is None else f"error {self.error:.1e}"
        return f"{listed}{', ...' * (len(names) > 4)}; {', '.join([*settings, error])}"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Observables):
    """The impurity's state at `times`.

    Attributes
    ----------
    times, rho, populations
        Of shapes (n,), (n, d, d) and (n, d).
    error
        The estimated error of the entries of `rho`, and of the currents in units of Gamma.
        None unless a tolerance applied.
    trace_drift
        How far the trace strayed from 1 before `rho` was normalised.
    discarded_weight
        The weight cut from the state between slices, summed over steps. Not an error estimate.
    settings
        The model and the options that the run finally used.
    """

    flavours: tuple[str, ...]
    times: Array
    rho: Array
    error: float | None
    trace_drift: float
    discarded_weight: float
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None
    _history: History | None
    _steps: Array  # where `times` lie on the grid of the last run
    _end_error: float | None

    @property
    def _checkpoint_error(self) -> float | None:
        return self._end_error

    def cumulants(self, lead: int = 0, *, order: int = 2, max_bond: int | None = None) -> Array:
        """Cumulants 1 to `order` of the charge that `lead` has given since t = 0, as (n, order).

        This runs the evolution three more times with a counting field, on a bond of at least
        256 for merged leads. `error` does not cover it.
        """
        if checks.count("order", order) > counting.MAX_ORDER:
            raise ValueError(f"order must be at most {counting.MAX_ORDER}, got {order}")
        end, lead = self._checkpoint(), self._check_lead(lead)
        assert self._history is not None
        return counting.cumulants(self._history, end, lead, order, max_bond)[self._steps]

    def plot(self, *, ax: Any = None, currents: bool = False) -> Any:
        """Plot the populations, or the current of each lead. Returns the axes."""
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        names = state_names(self.flavours)
        if currents:
            curves = {f"lead {k}": self.current(k) for k in range(self._currents.shape[-2])}
        else:
            shown = sorted(np.argsort(-self.populations.max(axis=0))[:8])
            curves = {names[k]: self.populations[:, k] for k in shown}
        order = np.argsort(self.times)
        for k, (label, values) in enumerate(curves.items()):
            # Dashes keep curves that coincide by symmetry visible.
            ax.plot(self.times[order], values[order], "--" if k > 2 else "-", label=label)
        ax.set(xlabel="time", ylabel="current into the impurity" if currents else "population")
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        last = self.times.argmax()
        return (
            f"<Result at {len(self.times)} times; at t={self.times[last]:g}: "
            f"{self._summary(self.populations[last])}>"
        )
