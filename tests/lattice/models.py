"""Seeded lattices, and sums over their k that share no code with the package."""

import numpy as np
from scipy.special import expit

import quimb_if as qif
from tests.helpers import DATA


def known(model):
    lines = (DATA / "lattice_dmft.csv").read_text().splitlines()
    rows = (line.split(",") for line in lines if line.startswith(f"{model},"))
    return {name: float(value) for _, name, value in rows}


def hr_lines(hoppings, degeneracy=lambda vector: 1):
    """An `_hr.dat` as Wannier90 writes it, from a dict of matrices by their lattice vectors."""
    counts, size = [degeneracy(x) for x in hoppings], len(next(iter(hoppings.values())))
    lines = [" written on 31Dec2026 at 12:00:00", f"{size:12d}", f"{len(hoppings):12d}"]
    lines += ["".join(f"{x:5d}" for x in counts[k : k + 15]) for k in range(0, len(counts), 15)]
    for (vector, matrix), count in zip(hoppings.items(), counts):
        for n, m in np.ndindex(size, size):
            value = complex(matrix[m][n]) * count
            place = "".join(f"{x:5d}" for x in (*vector, m + 1, n + 1))
            lines.append(f"{place}{value.real:12.6f}{value.imag:12.6f}")
    return lines


def from_hoppings(folder, hoppings, **options):
    (path := folder / "model_hr.dat").write_text("\n".join(hr_lines(hoppings)) + "\n")
    return qif.Lattice.from_wannier90(path, **options)


def square_cell(hopping=1.0):
    """The square lattice with four sites in a cell."""
    found = {(x, y, 0): np.zeros((4, 4)) for x in (-1, 0, 1) for y in (-1, 0, 1)}
    for x, y in np.ndindex(2, 2):
        for u, v in ((x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)):
            found[u // 2, v // 2, 0][2 * x + y, 2 * (u % 2) + v % 2] -= hopping
    return found


def random_hoppings(rng, size, dimensions=2):
    """Complex hoppings to the neighbouring cells, with six decimals."""

    def matrix():
        return (0.25 * rng.normal(size=(size, size, 2)) @ [1, 0.5j] / size**0.5).round(6)

    found = {(0, 0, 0): (own := matrix()) + own.conj().T}
    for vector in np.eye(3, dtype=int)[:dimensions]:
        found[tuple(vector)] = hop = matrix()
        found[tuple(-vector)] = hop.conj().T
    return found


def hk_of(hoppings, points):
    vectors = np.array(list(hoppings))
    axes = [np.arange(points if x else 1) / points for x in vectors.any(axis=0)]
    k = 2 * np.pi * np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1)).T
    return np.tensordot(np.exp(1j * k @ vectors.T), list(hoppings.values()), 1)


def local_green(hk, z, sigma=0.0):
    """With spin, which counts fastest. `sigma` is a matrix on the whole cell for each z."""
    hk = np.kron(hk, np.eye(2))
    sigma = sigma + np.zeros((len(z), *hk.shape[1:]))
    return np.array([np.linalg.inv(x * np.eye(len(y)) - hk - y).mean(0) for x, y in zip(z, sigma)])


def free_filling_and_energy(energies, mu, beta):
    """`energies` lists all bands and spins for each k."""
    filled = expit(-beta * (energies - mu))
    return filled.sum() / len(energies), (filled * energies).sum() / len(energies)


def second_order(hk, U, beta, mu, frequencies=400):
    """Sigma of each site of a paramagnet with one orbital on each, to second order in U."""
    energies, states = np.linalg.eigh(hk)
    weights, tau = abs(states) ** 2 / len(hk), np.linspace(0, beta, 8 * frequencies + 1)
    z, hartree = 1j * np.pi / beta * np.arange(1, 2 * frequencies, 2), np.zeros(hk.shape[-1])
    sigma = np.zeros((len(z), len(hartree)), complex)
    for _ in range(30):  # self-consistently, on the skeleton diagrams
        energies, states = np.linalg.eigh(hk + np.diag(hartree - mu))
        weights = abs(states) ** 2 / len(hk)
        static = np.einsum("kab,zkb->za", weights, 1 / (z[:, None, None] - energies))
        dressed = np.linalg.inv(
            (z[:, None] + mu - hartree - sigma)[:, None, :, None] * np.eye(len(hartree)) - hk
        )
        rest = dressed.mean(axis=1).diagonal(0, 1, 2) - static
        decays = np.exp(-tau[:, None, None] * energies - np.logaddexp(0, -beta * energies))
        green = (
            np.einsum("kab,tkb->ta", weights, decays)
            - 2 / beta * (np.exp(-np.outer(tau, z)) @ rest).real
        )
        hartree, bubble = U * green[-1], -(U**2) * green**2 * green[::-1]
        sigma = np.trapezoid(np.exp(np.outer(z, tau))[..., None] * bubble, tau, axis=1)
    return sigma + hartree
