"""What a run and a steady state share: a density matrix, currents, and the leads' state."""

from abc import abstractmethod
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.operators import as_matrix, flavour_index
from ..impurity.states import state_names
from ..solvers.continuation import Resumable
from ..solvers.control import Settled
from ..solvers.ladder import extrapolated, largest
from ..solvers.recording import ENERGY, HEAT, PARTICLE
from ..solvers.refinement import Control, Refiner, Version


def with_error(values: Any, error: Any, wanted: bool) -> Any:
    """Numbers in place of arrays without axes."""
    checks.choice("return_error", wanted, (True, False))
    values, error = (x[()] if isinstance(x, np.ndarray) else x for x in (values, error))
    return (values, error) if wanted else values


def is_on_pairs(end: Checkpoint, lead: int) -> bool:
    """Whether the lead's functional hangs on modes that mix particles and holes."""
    return any(
        each.frame and each.frame.paired[each.flavour] and reservoir
        for each, generator in zip(end.attachments, end.generators)
        for k, reservoir in enumerate(generator.reservoirs, each.first_lead)
        if k == lead
    )


def draw_band(ax: Any, x: Array, values: Array, error: Any, *style: str, label: str) -> None:
    (line,) = ax.plot(x, values, *style, label=label)
    if error is not None:
        ax.fill_between(x, values - error, values + error, color=line.get_color(), alpha=0.25, lw=0)


class Observables(Resumable):
    """A density matrix and currents, with any leading axis of time."""

    flavours: tuple[str, ...]
    rho: Array
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None
    _control: Control | None  # None in files of format 1

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]

    @abstractmethod
    def _version(self) -> Version:
        """The run that this was read from."""

    def _known(self) -> dict[str, Any]:
        """The parts of that run which are worth keeping."""
        return {"currents": self._currents}

    @cached_property
    def _refiner(self) -> Refiner:
        end = self._checkpoint()
        return Refiner(self._version().knowing(end=end), self._control or Control())

    @classmethod
    def _of(cls, settled: "Settled[Self]", **more: Any) -> Self:
        """Extrapolated in the step. It keeps what its other outputs can use of the runs."""
        fine, coarse, control = settled.fine, settled.coarse, settled.control
        result = replace(  # type: ignore[type-var]
            fine,
            rho=extrapolated(fine.rho, coarse.rho),
            error=settled.error,
            settings=fine.settings | {"tol": control.tol},
            _currents=extrapolated(fine._currents, coarse._currents),
            _control=replace(control, coarse=None if coarse is fine else coarse._history),
            **more,
        )
        if result._end is not None:
            for settings, run in settled.runs.items():
                result._refiner.at(settings).knowing(
                    **run._known(), left_out=run._refiner.own.left_out
                )
            result._refiner.own.knowing(**{**fine._refiner.own.__dict__, **fine._known()})
        return result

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

    def energy_current(
        self, lead: int = 0, flavour: str | None = None, *, return_error: bool = False
    ) -> Any:
        """Energy per unit time that particles carry out of `lead` towards the impurity."""
        return with_error(*self._energy_flow(ENERGY, lead, flavour), return_error)

    def heat_current(
        self, lead: int = 0, flavour: str | None = None, *, return_error: bool = False
    ) -> Any:
        """The energy current, less the lead's chemical potential times its particle current."""
        return with_error(*self._energy_flow(HEAT, lead, flavour), return_error)

    def _energy_flow(self, kind: int, lead: int, flavour: str | None) -> tuple[Array, Array | None]:
        read = self._flow(kind, lead, flavour)
        if self._control is None or self._end is None:
            return read, None
        return self._refiner.refined(
            "heat current" if kind == HEAT else "energy current",
            lambda version: self._flow_of(version, kind, lead, flavour),
            lambda values: self._refiner.gamma**2 + largest(values),
        )

    def _flow_of(self, version: Version, kind: int, lead: int, flavour: str | None) -> Array:
        is_read = version is self._refiner.own and self.error is None
        return self._flow(kind, lead, flavour, None if is_read else version.currents)

    def _check_lead(self, lead: int) -> int:
        leads = self._currents.shape[-2]
        if not -leads <= checks.count("lead", lead, least=-(10**9)) < leads:
            raise IndexError(f"lead={lead}, but there are {leads} leads, counted from 0")
        return lead % leads

    def _flow(self, kind: int, lead: int, flavour: str | None, currents: Array = None) -> Any:
        currents = self._currents if currents is None else currents
        chosen = slice(None) if flavour is None else [flavour_index(self.flavours, flavour)]
        flows = currents[..., self._check_lead(lead), :][..., chosen].sum(axis=-1)
        if np.isnan(flows[PARTICLE]).any():
            raise ValueError(
                "A merged influence functional tells its leads apart only as the 'modes' builder "
                "made it: use merge=False, or one functional for each lead. Beside a shared lead, "
                "a tilted magnet or a superconductor, currents need method='modes', unchanged"
            )
        if np.isnan(flows[min(kind, ENERGY)]).any():
            raise ValueError(
                "Energy and heat currents need method='modes', and a functional that has not "
                "been compressed or otherwise changed"
            )
        if np.isnan(flows[kind]).any():
            raise ValueError("A lead with occupation= has no mu, so no heat: use energy_current")
        return flows[kind][()]

    def _countable(self, lead: int) -> int:
        lead = self._check_lead(lead)
        if is_on_pairs(self._checkpoint(), lead):
            raise ValueError(
                "Noise and cumulants cannot be counted on a superconductor, nor on a normal lead "
                "at mu=0 that is merged with one: count a normal lead at a bias"
            )
        return lead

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
