"""A solved lattice on the real axis: Sigma from a steady state of each site, summed over k."""

import numpy as np

from ..accuracy.solution import Estimate
from ..common import Array, require_memory, tuned
from ..frontend.states import steady_state
from ..results.steady import SteadyState
from .model import Model
from .site import Symmetry

_MOST_FLAVOURS = 4


class RealAxis:
    """The spectra that belong to a self-energy on the imaginary axis, which has the `error`."""

    def __init__(self, model: Model, sigma: Array, mu: float, error: float) -> None:
        self.model, self.mu, self.error = model, mu, error
        _, self.levels, self.delta = model.surroundings(sigma, mu)
        mixes = abs(sigma * (1 - model.one)).max() > error * model.half_width
        if mixes or (self.delta * (1 - model.one)).any() or len(model.one) > _MOST_FLAVOURS:
            raise ValueError(
                f"spectral_function takes at most {_MOST_FLAVOURS} flavours on a site, with a "
                "diagonal Sigma and Delta: continue self_energy_matrix analytically instead"
            )
        self.symmetry = Symmetry(model.site, self.levels[:, None] + self.delta, model.half_width)
        self._states: dict[tuple[int, float], SteadyState] = {}

    def _of_site(self, site: int, omega: Array, tol: float) -> Array:
        """The diagonal of Sigma with the field, and its error, as (value or error, flavour, omega)."""
        model, (source, maps) = self.model, self.symmetry.links[site]
        if source != site and not maps[0].holes:
            return self._of_site(source, omega, tol)[:, maps[0].order]
        if (site, tol) not in self._states:
            levels, delta = (
                self.symmetry.imposed(self.levels, -model.site.centre),
                self.symmetry.imposed(self.delta),
            )
            impurity, lead = model.site.posed(levels[site], model.frequencies.omega, delta[site])
            self._states[site, tol] = steady_state(impurity, [lead], tol=tuned.INNER * tol)
        state = self._states[site, tol]
        found = np.array(
            [state.self_energy(omega, x, tol=tol, return_error=True) for x in state.flavours]
        )
        found[:, 0] += model.field.diagonal()[:, None]
        return found.swapaxes(0, 1)

    def spectrum(self, omega: Array, k: Array | None, flavour: int | None, tol: float) -> Estimate:
        """A(omega) or A(k, omega). Its error is the most that the error of Sigma moves it by."""
        model, flat = self.model, omega.ravel()
        hk = None if k is None else model.on_cell(lambda bands: bands.at(k))
        if hk is not None:
            require_memory(20.0 * hk.size * omega.size, "A(k, omega)", "Ask for fewer points")
        sites = np.array([self._of_site(site, flat, tol) for site in range(len(self.levels))])
        sigma, doubt = (sites[:, part].mT[..., None] * model.one for part in (0, 1))
        doubt = doubt.real + self.error * model.half_width * model.one

        def spectrum(sigma: Array, density: float = 1.0) -> Array:
            sigma = sigma.real + 1j * np.minimum(sigma.imag, 0)
            green = self._local(flat, sigma, density) if hk is None else self._at(hk, flat, sigma)
            own = green.mean(axis=(0, 1)) if flavour is None else green[0, flavour]
            return -own.imag.reshape(*own.shape[:-1], *omega.shape) / np.pi

        value = spectrum(sigma)
        moved = [abs(spectrum(sigma + turn * doubt) - value) for turn in (1, -1, 1j, -1j)]
        coarser = 0.0 if hk is not None else abs(spectrum(sigma, 0.5) - value)
        return Estimate(value, np.max(moved, axis=0) + coarser)

    def _local(self, omega: Array, sigma: Array, density: float) -> Array:
        """G as (site, flavour, omega). Levels are widened where no mesh could resolve them."""
        bands, widths = self.model.bands.infinite, -sigma.diagonal(0, 2, 3).imag.max(axis=(0, 2))
        added = np.maximum(bands.resolution / density - widths, 0)
        rounded = 2 ** np.floor(np.log2(widths + added))  # so that few meshes serve all
        meshes = [bands.counts(width, density * tuned.INNER) for width in rounded]
        return self.model.green(omega + self.mu + 1j * added, sigma, meshes).diagonal(0, 2, 3).mT

    def _at(self, hk: Array, omega: Array, sigma: Array) -> Array:
        """G as (site, flavour, k, omega), of plane waves that run through the magnetic cell."""
        model, sites = self.model, len(sigma) // self.model.cells
        found = np.zeros((sites, len(model.one), *hk.shape[:-2], len(omega)), complex)
        for n, z in enumerate(omega + self.mu + 1e-12j * model.half_width):
            for blocks, matrices in model.dressed(hk, sigma[:, n]):
                green = np.linalg.inv(z * np.eye(matrices.shape[-1]) - matrices)
                green = green.reshape(*hk.shape[:-2], *(model.cells, sites, len(blocks[0])) * 2)
                for block in blocks:
                    found[:, block, ..., n] = np.einsum("...ciadia->ia...", green) / model.cells
        return found
