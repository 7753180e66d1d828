"""What `evolve` and `steady_state` return for a chain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState

from ..accuracy.solution import Output
from ..common import Array, checks, limits
from ..impurity.space import MAX_FLAVOURS
from ..results.evolution import Trajectory
from ..results.record import Record, Variable, draw_band
from ..solvers.outputs import sizes
from ..solvers.outputs.recording import PARTICLE
from ..solvers.setup.continuation import Earlier, require_end
from . import starts
from .method import ChainRun
from .operators import NotLocal, of_chain
from .sites import Sites, reduced
from .snapshot import Snapshot
from .sweep import at_the_end

_OF_ANY_CHAIN = "flavours error current energy_current heat_current trace_drift discarded_weight"


class OnBondsOnly(Trajectory):
    """The result of a long chain. Its `rho` is that of each bond; a steady one has no `times`."""

    def _method(self, problem: Any) -> type[ChainRun]:
        return ChainRun


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainResult(Record):
    """A chain at `times`, or in its steady state, where no output has an axis of time.

    A chain that was solved as a whole also has all else that a `Result` or a `SteadyState` has,
    such as `rho`. A long one refuses that by name.

    Attributes
    ----------
    times, settings, trace_drift, discarded_weight
        As in a `Result`.
    error
        The estimated error of the density matrix of any two neighbours, and of each lead's current
        as a share of its size. None unless a tolerance applied.
    mps
        The density matrix at the end, with the baths traced out. It is a `MatrixProductState` with
        the index 2 ket + bra for each flavour, and can be the start of another run.
    """

    _inner: Any  # a `Result`, a `SteadyState` or an `OnBondsOnly`
    _sites: Sites
    _hamiltonians: Array  # of the bonds, at each of the times if they are driven

    @property
    def _is_long(self) -> bool:
        return isinstance(self._inner, OnBondsOnly)

    @property
    def _times(self) -> Array | None:
        return getattr(self._inner, "times", None)

    def __getattr__(self, name: str) -> Any:
        is_shared = name in _OF_ANY_CHAIN.split() or (name == "times" and self._times is not None)
        if name.startswith("_") or (self._is_long and not is_shared):
            raise AttributeError(
                f"The result of a long chain has no {name}. It gives profile, bond_current, "
                "expect, reduced, mps and the leads' currents; for more use qif.correlator"
            )
        return getattr(self._inner, name)

    def _earlier(self) -> Earlier:
        if self._is_long:
            raise ValueError(
                "initial is the result of a long chain, which only evolve and correlator continue, "
                "with a DotChain and without channels. For an uncorrelated start use its mps"
            )
        return self._inner._earlier()

    def _on_bonds(self, rho: Array) -> Array:
        """The density matrix of each bond, from what the inner result calls `rho`."""
        bonds = map(self._sites.on_bond, range(self._sites.bonds))
        return rho if self._is_long else np.stack([reduced(rho, x) for x in bonds], axis=-3)

    def _held(self, name: str, read: Callable[[Array], Array], size: float, *wanted: Any) -> Any:
        """An output that follows from the bonds, which the result holds."""
        return self._inner._held(name, lambda rho, *_: read(self._on_bonds(rho)), size, *wanted)

    def _read(
        self, name: str, read: Callable[[Snapshot], Array], size: float, tol: float | None
    ) -> Any:
        """The estimate of any other output of a long chain. It is refined to the result's `tol`."""
        output = Output(name, lambda run: run.read(self._times, read), size)
        return self._inner._found(output, self.settings.get("tol") if tol is None else tol)

    def profile(self, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The number of particles on each site.

        Parameters
        ----------
        tol, return_error
            As for `Result.current`.

        Returns
        -------
        An array (time, site).

        Examples
        --------
        >>> filling.profile().shape
        (2, 5)
        """

        def read(rho: Array) -> Array:
            numbers = np.diagonal(rho, 0, -2, -1).real @ self._sites.numbers.T
            found = np.concatenate([numbers[..., 0], numbers[..., -1:, 1]], axis=-1)
            return found[..., : self._sites.count]

        return self._held("the profile", read, self._sites.width, tol, return_error)

    def bond_current(self, k: int, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The particles per unit time that the Hamiltonian carries from site k to site k + 1.

        Parameters
        ----------
        k
            The bond. The last one is also -1.
        tol, return_error
            As for `Result.current`. The size is the norm of the current's operator.

        Returns
        -------
        The current at each time.

        Examples
        --------
        >>> print(filling.bond_current(0)[-1] > 0)
        True
        """
        k = self._sites.checked("k", k, self._sites.count - 1)
        operators = self._sites.currents(self._hamiltonians[..., k, :, :])
        size = float(np.linalg.norm(operators, 2, (-2, -1)).max()) or 1.0

        def read(rho: Array) -> Array:
            return np.einsum("...ij,...ji->...", rho[..., k, :, :], operators).real

        return self._held("the bond's current", read, size, tol, return_error)

    def expect(self, operator: Any, *, tol: float | None = None, return_error: bool = False) -> Any:
        """The expectation value Tr(rho operator).

        Parameters
        ----------
        operator
            An operator of the chain. On a long one, terms that reach beyond two neighbours repeat
            the runs, unless the only time asked for was the last.
        tol, return_error
            As for `Result.current`. The size is the sum of the norms of its terms.

        Returns
        -------
        The value at each time; real if the operator is Hermitian.

        Examples
        --------
        >>> print(f"{filling.expect(wire.n())[-1]:.1f}")
        0.2
        """
        if not self._is_long:
            return self._inner.expect(operator, tol=tol, return_error=return_error)
        local = of_chain("operator", operator, len(self._sites.flavours))
        name, size = "the expectation value", local.size or 1.0
        part: Any = np.real if local.is_hermitian else np.asarray
        try:
            matrices = self._sites.spread("operator", local)
        except NotLocal:
            found = self._read(name, lambda x: np.array(x.expect(local)), size, tol)
            return found.mapped(part, np.asarray).returned(return_error)

        def read(rho: Array) -> Array:
            return part(np.einsum("...kij,kji->...", rho, matrices))

        return self._held(name, read, size, tol, return_error)

    def reduced(
        self, sites: int | Sequence[int], *, tol: float | None = None, return_error: bool = False
    ) -> Any:
        """The density matrix of some sites, with all else traced out.

        Parameters
        ----------
        sites
            One site, or several in rising order, with up to eight flavours in all. They need not be
            neighbours; see `expect` for what that costs.
        tol, return_error
            As for `Result.current`.

        Returns
        -------
        An array (time, ket, bra), in the basis of a `DotChain` of just these sites.

        Examples
        --------
        >>> filling.reduced([0, 1]).shape
        (2, 4, 4)
        """
        listed = [self._sites.checked("sites", k) for k in np.atleast_1d(sites).tolist()]
        if not listed or listed != sorted(set(listed)):
            raise ValueError(f"sites must be one or more in rising order, got {sites!r}")
        flavours, name = [f for k in listed for f in self._sites.on_sites(k, k)], "reduced"
        limits.at_most("sites", len(flavours), MAX_FLAVOURS, "flavours", "use expect or mps")
        if not self._is_long:
            return self._inner._held(name, lambda x, *_: reduced(x, flavours), 1, tol, return_error)
        if listed[-1] > listed[0] + 1:
            return self._read(name, lambda x: x.reduced(flavours), 1.0, tol).returned(return_error)
        bond = min(listed[0], self._sites.bonds - 1)
        own = [f - bond * self._sites.width for f in flavours]
        return self._held(name, lambda x: reduced(x[..., bond, :, :], own), 1.0, tol, return_error)

    @property
    def mps(self) -> MatrixProductState:
        """The density matrix at the end. On a long chain it is that of the finest run."""
        inner = self._inner
        if self._is_long:
            require_end(inner._problem)
            return at_the_end(inner._end, inner._numerics.tol).mps()
        last = inner.rho if self._times is None else inner.rho[self._times.argmax()]
        return starts.as_mps(starts.from_matrix(last))

    def plot(self, *, ax: Any = None) -> Any:
        """Colour the profile over the sites and time, or plot that of a steady state.

        Parameters
        ----------
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = filling.plot()
        """
        ax, sites, profile = checks.axes(ax), np.arange(self._sites.count), self.profile()
        ax.xaxis.get_major_locator().set_params(integer=True)
        if self._times is None or not np.ptp(self._times):
            draw_band(ax, sites, profile.reshape(-1, len(sites))[0], self.error, "o-", label="n")
            ax.set(xlabel="site", ylabel="particles")
            return ax
        times, first = np.unique(self._times, return_index=True)
        mesh = ax.pcolormesh(sites, times, profile[first], shading="nearest", rasterized=True)
        ax.set(xlabel="site", ylabel="time", ylim=times[[0, -1]])
        ax.figure.colorbar(mesh, ax=ax, label="particles")
        return ax

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        inner, count, error = self._inner, self._sites.count, self.error
        labels: dict[str, Any] = {} if self._times is None else {"time": self._times}
        time, currents = tuple(labels), inner._currents[PARTICLE].sum(axis=-1)
        size = sizes.currents(inner._problem) if inner._problem else self.settings.get("gamma", 1.0)
        variables = {
            "profile": ((*time, "site"), self.profile(), error and error * self._sites.width),
            "current": ((*time, "lead"), currents, error and error * size),
        }
        return variables, labels | {"site": np.arange(count), "lead": np.arange(currents.shape[-1])}

    def __repr__(self) -> str:
        when = "steady" if self._times is None else f"at {len(self._times)} times"
        error = "error not estimated" if self.error is None else f"error {self.error:.1e}"
        return f"<ChainResult of {self._sites.count} sites, {when}; {error}>"
