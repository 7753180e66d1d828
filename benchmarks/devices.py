"""Shared leads, magnets and superconductors against free fermions. Takes five minutes."""

from harness import report, run_parts, timed  # isort: skip

from functools import partial

import numpy as np
from error_control import watched

import quimb_if as qif
from tests.physics import free
from tests.physics.test_devices import BAND, andreev_current, landauer, ring, valve


def ring_of_two_dots() -> None:
    """A Fano line in the second level, and two periods of the flux."""
    errors = []
    for flux, eps_b in [
        *((0.0, x) for x in (-2, -1, 0, 1.6, 2.5)),
        *((x, -0.8) for x in (1, np.pi, 5, 1 + 2 * np.pi)),
    ]:
        dot, leads, levels, couplings = ring(flux, eps_b)
        errors.append(qif.steady_state(dot, leads).current(0) / landauer(levels, *couplings) - 1)
    report(f"off by {' '.join(f'{x:+.2%}' for x in errors)}")


def spin_valve() -> None:
    dot = qif.AndersonImpurity(U=2, eps=-0.6)
    for bond in (16, 32, 64, 256):
        run = partial(qif.evolve, dot, initial="up", t_max=3, dt=0.1, max_bond=bond, merge=False)
        parallel, tilted = (
            timed(partial(run, valve((0, 0, 1), x)), 2)[0] for x in ((0, 0, 1), (1, 0, 0))
        )
        report(
            f"bond {bond}: {tilted:.1f} s at an angle, {tilted / parallel:.1f} times parallel axes"
        )


def andreev() -> None:
    leads = [qif.Lead(BAND, beta=2, mu=0.6), qif.Lead(qif.Superconductor(BAND, gap=1.0), beta=2)]
    seconds, state, _ = watched(
        partial(qif.steady_state, qif.AndersonImpurity(0, eps=0.2), leads, tol=1e-2)
    )
    error = state.current(0) / andreev_current(0.2, 1.0, 2, 0.6) - 1
    report(f"off by {error:+.2%} in {seconds:.0f} s; {state}")


def bogoliubov_de_gennes() -> np.ndarray:
    """<n_up> and <d_down d_up> in the junction's quench, with 288 levels in each lead."""
    band, phases, times = qif.FlatBand(0.5, 6), (0.6, -0.6), np.linspace(0, 10, 21)
    xi, t = free.levels(band, np.linspace(-6, 6, 13))
    size, z = 1 + 2 * len(xi), np.diag([1.0, -1])
    matrix, rho = np.zeros((2, size, 2, size, 2), complex)
    matrix[0, :, 0], rho[0, :, 0] = 0.3 * z, np.diag([0, 1])
    for k, (phase, energy, amplitude) in enumerate(
        ((p, *x) for p in phases for x in zip(xi, t)), 1
    ):
        matrix[k, :, k] = [[energy, -np.exp(1j * phase)], [-np.exp(-1j * phase), -energy]]
        matrix[0, :, k] = matrix[k, :, 0] = amplitude * z
        values, vectors = np.linalg.eigh(matrix[k, :, k])
        rho[k, :, k] = (vectors * free.fermi(values, 20, 0)) @ vectors.conj().T
    values, vectors = np.linalg.eigh(matrix.reshape(2 * size, -1))
    rows = (vectors[:2] * np.exp(-1j * times[:, None, None] * values)) @ vectors.conj().T
    return (rows @ rho.reshape(2 * size, -1) @ rows.conj().swapaxes(1, 2))[:, 0].T


if __name__ == "__main__":
    run_parts(ring_of_two_dots, spin_valve, andreev)
