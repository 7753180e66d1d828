"""What a run and a steady state share: a density matrix, currents, and the leads' state."""

from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.operators import as_matrix, flavour_index
from ..impurity.states import state_names
from ..solvers.continuation import Resumable
from ..solvers.recording import ENERGY, HEAT, PARTICLE


class Observables(Resumable):
    """A density matrix and currents, with any leading axis of time."""

    flavours: tuple[str, ...]
    rho: Array
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None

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

    def _last_rho(self) -> Array:
        return self.rho

    def _checkpoint(self) -> Checkpoint:
        if self._end is None:
            raise ValueError(
                "This needs the leads' state at the end of the run, which only 'modes' "
                "functionals keep, as they were built: run with the Lead objects and "
                "method='modes'. For an uncorrelated start use initial=result.rho[-1]"
            )
        return self._end

    def _summary(self, populations: Array) -> str:
        ranked = sorted(np.argsort(-populations)[:4])
        names = state_names(self.flavours)
        listed = ", ".join(f"{names[k]} {populations[k]:.4f}" for k in ranked)
        settings = [f"{k}={v:g}" for k in ("dt", "max_bond") if (v := self.settings.get(k))]
        error = "error not estimated" if self.error is None else f"error {self.error:.1e}"
        return f"{listed}{', ...' * (len(names) > 4)}; {', '.join([*settings, error])}"
