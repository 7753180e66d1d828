"""The self-energy of a solved lattice at real frequencies, with no analytic continuation.

At the mu that imaginary time has found, the loop is closed once more, by `steady_state`. As there,
rough runs iterate, and one study tells their defect. Sigma has poles in an insulator, so the loop
holds s = D / (Sigma - centre - i D), which lies within the unit circle. D is the half-width.
"""

from contextlib import nullcontext
from functools import cached_property, partial

import numpy as np
from scipy.interpolate import CubicSpline

from ..accuracy import policy
from ..accuracy.solution import Output, largest
from ..common import Array, NotConverged, held_notes, progress, tuned
from ..frontend.states import steady_state
from ..leads.bands import Tabulated
from ..leads.lead import Lead
from ..solvers.methods.steady import Steady
from .model import Model
from .site import Symmetry

_MOST_FLAVOURS = 4


class RealAxis:
    """The diagonal of Sigma, to `tol`. Its arrays have the shape (site, omega, flavour)."""

    def __init__(self, model: Model, sigma: Array, mu: float, tol: float) -> None:
        """`sigma` is the solution on the imaginary axis."""
        self.model, self.mu, self.tol = model, mu, tol
        self.symmetry = Symmetry(model.site, *model.surroundings(sigma, mu)[1:], model.half_width)
        between = abs(sigma * (1 - model.one)).max() > policy.negligible(tol) * model.half_width
        if (
            between
            or (self.symmetry.delta * (1 - model.one)).any()
            or model.one[_MOST_FLAVOURS:].size
        ):
            raise ValueError(
                f"spectral_function takes at most {_MOST_FLAVOURS} flavours on a site, with a "
                "diagonal Sigma and Delta: continue self_energy_matrix analytically instead"
            )
        # A smooth band that fits the Matsubara data starts the loop in the right phase.
        fitted = {
            k: self.symmetry.posed(k, model.frequencies.omega)[1] for k in self.symmetry.sources
        }
        start, rough = self._settled(self._solved(fitted)[0], 0.0)
        studied, error, first = self._solved(self._leads(start), tol)
        before, last = self._settled(studied, studied - rough)
        unsettled = abs(last - rough + studied - before)
        known = {k: self._bounded(sigma[k, 0].diagonal()) for k in first}
        apart = max(largest(x - known[k]) for k, x in first.items())
        if max(apart, unsettled.mean()) > max(tol, tuned.ALIKE):
            raise NotConverged(
                "The loop on the real axis does not settle at the Sigma of imaginary time, as in "
                "some gaps: raise the temperature, or continue self_energy_matrix analytically"
            )
        self.values, self.error = studied, error + abs(last - rough) + unsettled + apart

    @cached_property
    def omega(self) -> Array:
        """A symmetric grid, which near the Fermi level resolves the temperature."""
        model = self.model
        reach, step = model.frequencies.reach, tuned.REAL_AXIS_STEP
        near = np.sinh(np.arange(0, np.arcsinh(model.beta * reach), 4 * step)) / model.beta
        near = near[np.diff(near, prepend=0) < step * model.half_width]
        half = np.r_[near[:-1], np.arange(near[-1], reach, step * model.half_width)]
        return np.r_[-half[:0:-1], half]

    def _bounded(self, sigma: Array) -> Array:
        width = self.model.half_width
        return width / (sigma - self.model.site.centre[0, 0] - 1j * width)

    def _unbounded(self, values: Array) -> Array:
        """Sigma as matrices. What mixing has left of a positive imaginary part is mirrored."""
        sigma = self.model.half_width * (1 / values + 1j) + self.model.site.centre[0, 0]
        return (sigma.real - 1j * abs(sigma.imag))[..., None] * self.model.one

    def _leads(self, values: Array) -> dict[int, Lead]:
        """The bath of each distinct site, from gamma = -2 Im (z - Sigma - 1 / G)."""
        model, sigma, leads = self.model, self._unbounded(values), {}
        z, green = model.on_real_axis(self.omega + self.mu, sigma)
        delta = z[:, None] - sigma.diagonal(0, 2, 3) - 1 / green.diagonal(0, 2, 3)
        for k in self.symmetry.sources:
            gammas = self._imposed(-2j * delta.imag)[k].imag.clip(0).T
            # Flavours that share one band are solved once.
            firsts = np.isclose(gammas[:, None], gammas, 1e-10, 0).all(axis=2).argmax(axis=1)
            bands = {f: Tabulated(self.omega, gammas[f]) for f in set(firsts) if gammas[f].any()}
            named = {x: bands[f] for x, f in zip(model.impurity.flavours, firsts) if f in bands}
            leads[k] = Lead(named, beta=model.beta)
        return leads

    def _imposed(self, values: Array | dict[int, Array]) -> Array:
        matrices = {k: values[k][..., None] * self.model.one for k in self.symmetry.sources}
        return self.symmetry.imposed(matrices, is_real=True).diagonal(0, 2, 3)

    def _solved(self, leads: dict[int, Lead], tol: float | None = None) -> tuple[Array, ...]:
        """s and its error on all sites, and s(i omega_0) on the distinct ones."""
        values, errors, first = {}, {}, {}
        options = {"tol": tol} if tol else {"max_bond": tuned.WHOLE_BOND}
        for k, lead in leads.items():
            with nullcontext() if tol else held_notes():
                state = steady_state(self.symmetry.impurity(k), [lead], **options)
                read = partial(self._read, list(map(state._twin, range(len(state.flavours)))))
                output = Output("Sigma", read, precision=tuned.SPECTRAL_PRECISION)
                found = state._found(output.slowed(state._problem.scales.is_slow), tol)
            value, error = found.returned(return_error=True)
            values[k], first[k] = value[:-1], value[-1]
            errors[k] = 1j * error[:-1] if tol else 0 * values[k]
        return self._imposed(values), self._imposed(errors).imag, first

    def _read(self, twins: list[int], solution: Steady) -> Array:
        """s on the grid and then at the first Matsubara frequency, from the flavours' `twins`."""
        z = np.r_[self.omega, 1j * np.pi / self.model.beta]
        found = {f: solution.spectra.self_energy(z, f) for f in set(twins)}
        return self._bounded(np.transpose([found[f] for f in twins]) + self.model.field.diagonal())

    def _settled(self, values: Array, defect: Array) -> tuple[Array, Array]:
        """Iterate rough runs until the change is small, or is their noise.

        Returns the last input and what came of it. Plain mixing keeps Sigma causal.
        """
        changes = [np.inf]
        while True:
            with progress.showing(False):
                rough = self._solved(self._leads(values))[0]
            changes.append(float(np.sqrt(np.mean(abs(rough + defect - values) ** 2))))
            progress.approach("real axis", changes[-1], goal := policy.negligible(self.tol))
            if changes[-1] < goal or changes[-1] > tuned.SLOWEST_FALL * changes[-3:][0]:
                return values, rough
            values = values + tuned.SLOWEST_FALL * (rough + defect - values)

    def variants(self, omega: Array, error: float) -> list[Array]:
        """Sigma at these frequencies, and then four that lie at the edge of its error.

        `error` is that of the solution in imaginary time.
        """
        omega = np.clip(omega, self.omega[0], self.omega[-1])
        values, coarse = (
            CubicSpline(self.omega[::n], self.values[:, ::n], 1)(omega) for n in (1, 2)
        )
        doubt = (
            CubicSpline(self.omega, self.error, 1)(omega)
            + abs(values - coarse)
            + error * abs(values) ** 2
        )
        return [self._unbounded(values + turn * doubt) for turn in (0, 1, -1, 1j, -1j)]
