"""What `dmft` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ..accuracy.solution import Estimate, largest
from ..common import Array, checks, one_thread, progress, require_memory, tuned
from ..impurity.operators import flavour_index
from ..results.equilibrium import Equilibrium
from ..results.record import Record, Variable, draw_band
from ..solvers.outputs.matsubara import checked_frequencies
from .model import Model
from .real_axis import RealAxis
from .spectra import spectrum


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatticeState(Record):
    """The self-consistent solution of a lattice. All its frequencies count from `mu`.

    Attributes
    ----------
    mu, filling, energy
        The chemical potential, and the electrons and <H> in one cell of the lattice.
    omega_n
        The Matsubara frequencies from the first on, up to far beyond the bands.
    quasiparticle_weight
        Z = 1 / (1 - Im Sigma(i omega_0) / omega_0). It is an array with an entry for each flavour
        of the first site, or one number where those are all alike.
    state, states
        The `Equilibrium` of the first site, and a list of those of all sites. An antiferromagnet
        has both sublattices in it.
    error
        Of G as a share of |G|, and of Sigma and mu as a share of the bands' half-width. Where the
        frequency-dependent part of Sigma is larger than that, as in a Mott insulator, it is a share
        of this part. `settings["errors"]` has its parts "solver", "loop" and "mesh".
    history
        A dict for each iteration: its "mu", by how much it has "change"d Sigma, the estimated
        "distance" from the fixed point, and its "run": "rough", "finer", or a "study" to `tol`.
    """

    mu: float
    states: list[Equilibrium]
    error: float
    history: list[dict[str, Any]] = field(default_factory=list)
    _model: Model
    _sigma: Array  # with the field, on all sites and at the model's frequencies

    def _with_errors(self, errors: dict[str, float], tol: float, history: list[Any]) -> Self:
        """The finished result, with the error of the mesh beside the others."""
        model, z = self._model, self.mu + 1j * self.omega_n[:1]
        coarser = [model.bands.counts(z[0].imag, 1 - tuned.INNER)]
        fine, coarse = (model.green(z, self._sigma[:, :1], x) for x in (None, coarser))
        errors = errors | {"mesh": largest(fine - coarse) / largest(fine)}
        given = {"lattice": repr(model.lattice), "impurity": repr(model.impurity)}
        own = {"beta": model.beta, "order": model.order, "half_width": model.half_width}
        used = {name: self.state.settings[name] for name in ("method", "dt", "max_bond")}
        settings = given | own | used | {"tol": tol, "errors": errors}
        error = math.hypot(*errors.values())  # since the three are unrelated
        return replace(self, error=error, history=list(history), settings=settings)

    def _between(self, omega: Array) -> Array:
        """`_sigma` at other positive frequencies."""
        return self._model.frequencies.between(self._sigma.swapaxes(0, 1), omega).swapaxes(0, 1)

    @property
    def state(self) -> Equilibrium:
        return self.states[0]

    @property
    def omega_n(self) -> Array:
        beta, reach = self._model.beta, self._model.frequencies.reach
        return np.pi / beta * np.arange(1, max(2 * beta * reach, 200), 2)

    def _per_cell(self, operator: Array) -> float:
        return float(sum(x.expect(operator) for x in self.states) / self._model.cells)

    @property
    def _on_sites(self) -> float:
        """The electrons in a cell, as the impurities count them."""
        return self._per_cell(self._model.site.operator(self._model.one))

    @property
    def filling(self) -> float:
        return self._model.filling or self._on_sites

    @cached_property
    def energy(self) -> float:
        """The kinetic part is the sum of Tr (h + Delta) G, which is that of Tr H(k) G(k)."""
        model = self._model
        green, _, delta = model.surroundings(self._sigma, self.mu)
        traces = np.einsum("izab,izba->z", model.levels[:, None] + delta, green)
        kinetic = model.frequencies.summed(traces) + np.einsum("iaa->", model.levels).real / 2
        return float(kinetic / model.cells + self._per_cell(model.site.hamiltonian))

    @property
    def quasiparticle_weight(self) -> Any:
        weights = 1 / (1 - self._sigma[0, 0].diagonal().imag / self.omega_n[0])
        return float(weights[0]) if np.ptp(weights) < 1e-9 else weights

    def _matrices(self, z: Any, of_green: bool) -> Estimate:
        model, z = self._model, checked_frequencies(z, self.state._circle, "spectral_function")
        omega, place = np.unique(abs(z.imag), return_inverse=True)
        known = model.frequencies.omega
        if of_green:  # Beyond the first few frequencies, omega G is smooth enough to interpolate.
            values = model.frequencies.between((self._green[0].T * known).T, omega)
            own = abs((values := (values.T / omega).T).diagonal(0, 1, 2))
            size = np.sqrt(own[:, None] * own[..., None])
        else:
            sigma = self._between(np.r_[omega, known[-1]])
            values, size = sigma[0] - model.field, model.sizes(sigma)[0]
        values = np.where(z.imag[..., None, None] > 0, values[place], values[place].conj().mT)
        return Estimate(values, self.error * size[place])

    @cached_property
    def _green(self) -> Array:
        return self._model.green(self.mu + 1j * self._model.frequencies.omega, self._sigma)

    def self_energy_matrix(self, z: Any, *, return_error: bool = False) -> Any:
        """Sigma of the first site, with its Hartree term.

        Parameters
        ----------
        z
            Matsubara frequencies i omega_n.
        return_error
            Return `(value, error)`.

        Returns
        -------
        An array of the shape (z, flavours, flavours).

        Examples
        --------
        >>> print(hubbard.self_energy_matrix(1j * hubbard.omega_n[:3]).shape)
        (3, 2, 2)
        """
        return self._matrices(z, of_green=False).returned(return_error)

    def green_matrix(self, z: Any, *, return_error: bool = False) -> Any:
        """The lattice's G on the first site.

        Parameters
        ----------
        z, return_error
            As for `self_energy_matrix`.

        Returns
        -------
        An array of the shape (z, flavours, flavours).

        Examples
        --------
        >>> print(f"{hubbard.green_matrix(1j * np.pi / 2)[0, 0].imag:.2f}")
        -0.55
        """
        return self._matrices(z, of_green=True).returned(return_error)

    @cached_property
    def _real_axis(self) -> Callable[[float], RealAxis]:
        """The solution at real frequencies for each tolerance, which then serves all spectra."""
        return cache(partial(RealAxis, self._model, self._sigma, self.mu))

    def spectral_function(
        self,
        omega: Any,
        k: Any = None,
        *,
        flavour: str | None = None,
        tol: float = 0.03,
        return_error: bool = False,
    ) -> Any:
        """The local A(omega), or A(k, omega). Each integrates to 1.

        The first call closes the loop once more, on the real axis by `steady_state`. That takes far
        longer than `dmft` did, and then serves every call with this `tol`.

        Parameters
        ----------
        omega
            Real frequencies, counted from mu.
        k
            Points, with their components on the last axis, in radians for each lattice vector. On
            the Bethe lattice they are energies in the band, and for `from_dos` and `from_hk` places
            in the list that was given.
        flavour
            One of the first site. By default it is the mean of all sites and flavours.
        tol
            The error allowed to the solver in Sigma, as a share of the bands' half-width where
            Sigma is small. Where it is large it matters less, and may be further off.
        return_error
            Return `(value, error)`.

        Returns
        -------
        An array like `omega`, or of the shape (k, omega).

        Examples
        --------
        >>> print(hubbard.spectral_function([0.0, 1.0], k=[-0.5, 0.0, 0.5], tol=0.3).shape)
        (3, 2)
        """
        index = None if flavour is None else flavour_index(self.state.flavours, flavour)
        omega, tol = checks.points("omega", omega), checks.positive("tol", tol)
        hk = None if k is None else self._model.on_cell(lambda bands: bands.at(k))
        entries = 20.0 * np.size(self._model.one if hk is None else hk) * omega.size
        require_memory(entries, "This spectrum", "Ask for fewer points")
        with progress.showing(None), one_thread():
            sigmas = self._real_axis(tol).variants(omega.ravel(), self.error)
            found = spectrum(self._model, omega.ravel() + self.mu, hk, sigmas, index)

        def shaped(values: Array) -> Array:
            return values.reshape(values.shape[:-1] + omega.shape)

        return found.mapped(shaped, shaped).returned(return_error)

    def plot(self, *, ax: Any = None) -> Any:
        """Plot Im Sigma(i omega_n) of each distinct flavour of the first site, with its error.

        Parameters
        ----------
        ax
            By default new axes.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = hubbard.plot()
        """
        ax, omega = checks.axes(ax), self.omega_n[: len(self.omega_n) // 4]
        sigma, error = self.self_energy_matrix(1j * omega, return_error=True)
        for f in np.sort(np.unique(sigma[0].diagonal().round(9), return_index=True)[1]):
            draw_band(
                ax, omega, sigma[:, f, f].imag, error[:, f, f], ".-", label=self.state.flavours[f]
            )
        ax.set(xlabel=r"$\omega_n$", ylabel=r"Im $\Sigma(i \omega_n)$")
        ax.legend(frameon=False)
        return ax

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        axes, z, names = ("omega_n", "row", "column"), 1j * self.omega_n, list(self.state.flavours)
        sigma, green = (self._matrices(z, of_green) for of_green in (False, True))
        in_energy = self.error * self._model.half_width
        variables: dict[str, Variable] = {
            "self_energy": (axes, sigma.value, sigma.error),
            "green": (axes, green.value, green.error),
            "mu": ((), np.array(self.mu), in_energy),
            "filling": ((), np.array(self.filling), self.error),
            "energy": ((), np.array(self.energy), in_energy),
        }
        return variables, {"omega_n": self.omega_n, "row": names, "column": names}

    def __repr__(self) -> str:
        weight = np.round(self.quasiparticle_weight, 3)
        values = f"mu {round(self.mu, 12):.4g}, filling {self.filling:.4g}, Z {weight}"
        return f"<LatticeState at beta={self._model.beta:g}: {values}; error {self.error:.1e}>"
