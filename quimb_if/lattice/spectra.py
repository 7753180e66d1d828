"""A(omega) and A(k, omega) of a lattice, from its self-energy on the real axis."""

import numpy as np

from ..accuracy.solution import Estimate
from ..common import Array
from .model import Model


def spectrum(
    model: Model, omega: Array, hk: Array | None, sigmas: list[Array], flavour: int | None
) -> Estimate:
    """The spectrum at omega + mu for the first of `sigmas`. The others give its error."""

    def of(sigma: Array, density: float = 1.0) -> Array:
        if hk is None:
            green = model.on_real_axis(omega, sigma, density)[1].diagonal(0, 2, 3).mT
        else:
            green = _of_plane_waves(model, hk, omega, sigma)
        return -(green.mean(axis=(0, 1)) if flavour is None else green[0, flavour]).imag / np.pi

    value, *others = map(of, sigmas)
    of_mesh = abs(of(sigmas[0], 0.5) - value) if hk is None else 0.0
    return Estimate(value, abs(np.array(others) - value).max(axis=0) + of_mesh)


def _of_plane_waves(model: Model, hk: Array, omega: Array, sigma: Array) -> Array:
    """G as (site, flavour, k, omega), of waves that run through the whole magnetic cell."""
    sites = len(sigma) // model.cells
    found = np.zeros((sites, len(model.one), *hk.shape[:-2], len(omega)), complex)
    for n, z in enumerate(omega + 1e-12j * model.half_width):
        for blocks, matrices in model.dressed(hk, sigma[:, n]):
            green = np.linalg.inv(z * np.eye(matrices.shape[-1]) - matrices)
            green = green.reshape(*hk.shape[:-2], *(model.cells, sites, len(blocks[0])) * 2)
            for block in blocks:
                found[:, block, ..., n] = np.einsum("...ciadia->ia...", green) / model.cells
    return found
