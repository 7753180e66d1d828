"""DMFT as a script for TRIQS/cthyb, for lattices.py. It prints one line of JSON.

`python triqs_loop.py SOLVER MODEL [seed] [path]`, in a Python that has TRIQS. SOLVER is "cthyb" or
"ours", and changes only the import.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from triqs.atom_diag import trace_rho_op
from triqs.gf import SemiCircular, inverse, iOmega_n
from triqs.operators import n
from triqs.operators.util import U_matrix_kanamori, h_int_kanamori

if sys.argv[1] == "ours":
    from quimb_if import TriqsSolver as Solver
else:
    from triqs_cthyb import Solver

SPINS, SEED = ("up", "down"), int(sys.argv[3]) if sys.argv[3:] else 0


def kanamori(orbitals: int, U: float, J: float, *, as_matrix: bool) -> tuple[Any, Any]:
    """The blocks and the interaction, with a matrix for each spin or a block for each flavour."""
    blocks = [(spin, orbitals) for spin in SPINS]
    blocks = blocks if as_matrix else [(f"{s}_{k}", 1) for s in SPINS for k in range(orbitals)]
    repulsions = U_matrix_kanamori(orbitals, U, J)
    return blocks, h_int_kanamori(SPINS, orbitals, *repulsions, J, off_diag=as_matrix)


def solve(solver: Any, h_int: Any, seconds: int, **options: Any) -> None:
    solver.solve(
        h_int=h_int,
        n_cycles=10**9,
        max_time=seconds,
        n_warmup_cycles=1000,
        length_cycle=100,
        random_seed=SEED + 1,
        verbosity=0,
        **options,
    )


def bethe(levels: Any, U: float, J: float, beta: float, iterations: int) -> Any:
    """Im G at the first frequency, its real part between the orbitals, and n."""
    blocks, h_int = kanamori(len(levels), U, J, as_matrix=True)
    solver = Solver(beta=beta, gf_struct=blocks)
    # CT-HYB sees no entry of G between two orbitals unless Delta has one from the start.
    solver.G_iw << SemiCircular(1.0)
    for _name, green in solver.G_iw:
        green << inverse(iOmega_n - levels - np.eye(len(levels)) - green / 4)
    for _ in range(iterations):
        green = (solver.G_iw["up"] + solver.G_iw["down"]) / 2
        for _name, weiss in solver.G0_iw:
            weiss << inverse(iOmega_n - levels - green / 4)
        solve(solver, h_int, 2, measure_density_matrix=True, use_norm_as_weight=True)
    first = sum(solver.G_iw[spin](0) for spin in SPINS) / 2
    number = sum(n(spin, k) for spin in SPINS for k in range(len(levels)))
    filling = trace_rho_op(solver.density_matrix, number, solver.h_loc_diagonalization)
    middle = sum(solver.G_tau[spin].data[4000:6001, 0, 0].real.mean() for spin in SPINS) / 2
    return [first[0, 0].imag, first[0, -1].real, np.real(filling), middle]


def one_orbital() -> Any:
    return bethe(np.array([[-0.7]]), 2.0, 0.0, 10.0, 6)


def two_orbitals() -> Any:
    return bethe(np.array([[-1.5, 0.2], [0.2, -1.2]]), 1.5, 0.2, 5.0, 5)


def on_a_bath() -> Any:
    """Sigma(i omega_0) of each orbital, on the G_0 that lattices.py has saved."""
    given = np.load(sys.argv[4])
    orbitals = given["weiss"].shape[1]
    blocks, h_int = kanamori(orbitals, given["U"], given["J"], as_matrix=False)
    solver = Solver(beta=float(given["beta"]), gf_struct=blocks, n_iw=len(given["weiss"]))
    for name, weiss in solver.G0_iw:
        own = given["weiss"][:, int(name[-1])]
        weiss.data[:, 0, 0] = np.r_[own[::-1].conj(), own]
    solve(solver, h_int, 20)
    sigma = [sum(solver.Sigma_iw[f"{s}_{k}"](0)[0, 0] for s in SPINS) / 2 for k in range(orbitals)]
    return np.array(sigma).view(float).tolist()


def srvo3() -> Any:
    """Eight iterations of 30 s, on the energies of the bands. Sigma is the last four's mean."""
    given, beta = np.load(sys.argv[4]), 20.0
    blocks, h_int = kanamori(3, 3.419, 0.53, as_matrix=False)
    solver = Solver(beta=beta, gf_struct=blocks, n_iw=500)
    z = 1j * np.pi / beta * np.arange(-999, 1000, 2)
    energies, sigma, found = (
        given["energies"] - given["energies"] @ given["weights"],
        0 * z + 2.0,
        [],
    )
    for _ in range(8):
        low, high = -3.0, 6.0
        for _ in range(25):
            mu = (low + high) / 2
            green = (given["weights"] / ((z + mu - sigma)[:, None] - energies)).sum(axis=1)
            level = sigma[-1].real - mu
            filled = (green - 1 / (z - level)).real.sum() / beta + 1 / (1 + np.exp(beta * level))
            low, high = (mu, high) if 6 * filled < 1 else (low, mu)
        for _name, weiss in solver.G0_iw:
            weiss.data[:, 0, 0] = 1 / (1 / green + sigma)
        fit = {"fit_min_w": 3.0, "fit_max_w": 8.0, "perform_tail_fit": True, "fit_max_moment": 2}
        solve(solver, h_int, 30, measure_density_matrix=True, use_norm_as_weight=True, **fit)
        sigma = np.mean([x.data[:, 0, 0] for _, x in solver.Sigma_iw], axis=0)
        found.append(sigma[500:502].imag)
    return np.mean(found[4:], axis=0).tolist()


start = time.perf_counter()
values = {x.__name__: x for x in (one_orbital, two_orbitals, on_a_bath, srvo3)}[sys.argv[2]]()
print(json.dumps({"seconds": time.perf_counter() - start, "values": values}))
