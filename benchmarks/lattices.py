"""`dmft` and `TriqsSolver`. All parts take about 40 minutes.

The parts with CT-HYB need a Python with TRIQS/cthyb and this package's dependencies: `micromamba
create -p DIR -c conda-forge triqs_cthyb`, and then TRIQS_PYTHON=DIR/bin/python in the environment.
`srvo3` needs SRVO3_HR, the path of `srvo3_hr.dat` from the tutorials of DCore.
"""

from harness import ROOT, peak_megabytes, report, run_parts, seeds, timed  # isort: skip

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import gap, reference
from tests.lattice import models

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def with_triqs(*arguments: Any) -> tuple[float, Any]:
    python, script = os.environ.get("TRIQS_PYTHON", sys.executable), "benchmarks/triqs_loop.py"
    command, paths = [python, ROOT / script, *map(str, arguments)], {"PYTHONPATH": str(ROOT)}
    output = subprocess.check_output(command, stderr=subprocess.DEVNULL, env=os.environ | paths)
    seconds, values = json.loads(output.splitlines()[-1]).values()
    return seconds, np.array(values)


def monte_carlo(model: str, runs: int, *path: Any) -> tuple[float, Any, Any]:
    """The time of some runs with other seeds, their mean, and its standard error."""
    times, values = zip(*(with_triqs("cthyb", model, seed, *path) for seed in range(runs)))
    return sum(times), np.mean(values, axis=0), np.std(values, axis=0, ddof=1) / np.sqrt(runs)


def one_orbital() -> None:
    known, dot = models.known("square"), qif.AndersonImpurity(4.0)
    sigma = known["real_Sigma_iw0_majority"] + 1j * known["imag_Sigma_iw0_majority"]
    from_file = models.from_hoppings(FOLDER, models.square_cell(), points=8)
    for lattice in (qif.Lattice.square(1.0, points=16), from_file):
        seconds, found = timed(partial(qif.dmft, lattice, dot, beta=10, order="neel"))
        report(
            f"{lattice}: {seconds:.1f} s; S_z is off by "
            f"{abs(found.state.expect(dot.sz()) - known['S_z']):.1e}, and Sigma by "
            f"{abs(found.self_energy_matrix(1j * found.omega_n[0])[0, 0] - sigma):.1e}"
        )
    for (U, double, *green), noise in zip(reference("cthyb_bethe"), (7e-3, 1e-3)):
        model = qif.Lattice.bethe(0.5), qif.AndersonImpurity(U)
        seconds, found = timed(partial(qif.dmft, *model, beta=50))
        report(
            f"Bethe, U={U:g}: {seconds:.1f} s; in standard errors the double occupancy is off by "
            f"{abs(found.state.populations[3] - double) / 1e-3:.1f}, and G by "
            f"{gap(found.green_matrix(1j * found.omega_n[:3])[:, 0, 0].imag, green) / noise:.1f}"
        )


def cthyb_on_its_bath(found: Any, U: float, J: float) -> None:
    z = 1j * found.omega_n[0] * np.arange(1, 2050, 2)
    inverse = np.linalg.inv(found.green_matrix(z)) + found.self_energy_matrix(z)
    weiss, path = 1 / inverse.diagonal(0, 1, 2)[:, ::2], FOLDER / "bath.npz"
    np.savez(path, weiss=weiss, U=U, J=J, beta=found.settings["beta"])
    seconds, mean, noise = monte_carlo("on_a_bath", 6, path)
    report(f"CT-HYB on that: {seconds:.0f} s, {mean.view(complex).round(4)} +- {noise.round(4)}")


def hunds_metal() -> None:
    levels, U, J = np.array([-0.1, 0.1]), 2.5, 0.5
    model = qif.Lattice.bethe(0.5, levels=levels), qif.Kanamori(U, J)
    seconds, found = timed(partial(qif.dmft, *model, beta=25, mu=1.6))
    z = 1j * found.omega_n
    sigma, error = (x[[0, 2], [0, 2]] for x in found.self_energy_matrix(z[0], return_error=True))
    report(f"ours: {seconds:.0f} s, Sigma = {sigma.round(4)} +- {error.round(4)}")
    cthyb_on_its_bath(found, U, J)


def srvo3() -> None:
    lattice, known = (
        qif.Lattice.from_wannier90(os.environ["SRVO3_HR"], points=16),
        models.known("srvo3"),
    )
    dot = qif.Kanamori(3.419, 0.53, orbitals=3)
    seconds, found = timed(partial(qif.dmft, lattice, dot, beta=20, filling=1))
    sigma, error = (
        x[:, 0, 0] for x in found.self_energy_matrix(1j * found.omega_n[:2], return_error=True)
    )
    off = np.r_[sigma.imag, found.quasiparticle_weight] / list(known.values()) - 1
    report(
        f"ours: {seconds:.0f} s, {peak_megabytes():.0f} MB, {found}; Im Sigma = "
        f"{sigma.imag.round(4)} +- {error.round(4)}; with Z, off by {off.round(3)}"
    )
    cthyb_on_its_bath(found, 3.419, 0.53)
    weights, edges = np.histogram(np.linalg.eigvalsh(lattice._bands.mesh((16,) * 3)[1]), 400)
    energies, weights = (edges[1:] + edges[:-1]) / 2, weights / weights.sum()
    np.savez(path := FOLDER / "bands.npz", energies=energies, weights=weights)
    theirs, values = with_triqs("cthyb", "srvo3", 0, path)
    report(f"CT-HYB: {theirs:.0f} s, Im Sigma = {values.round(4)}; ratio {seconds / theirs:.1f}")


def triqs_scripts() -> None:
    for model in ("one_orbital", "two_orbitals"):
        (seconds, ours), (theirs, mean, noise) = with_triqs("ours", model), monte_carlo(model, 8)
        report(
            f"{model}: ours {ours.round(4)} in {seconds:.0f} s; CT-HYB {mean.round(4)} in "
            f"{theirs:.0f} s; apart by {(abs(ours - mean) / noise).round(1)} standard errors"
        )


def killed() -> None:
    call = "qif.dmft(qif.Lattice.cubic(0.2), qif.AndersonImpurity(2.5), beta=30, filling=0.9{})"
    path, unbroken = FOLDER / "loop.npz", eval(call.format(""))
    resumed, kills = call.format(f", checkpoint={str(path)!r}"), 0
    while not (path.exists() and isinstance(qif.load(path), qif.LatticeState)):
        before = path.exists() and path.stat().st_mtime_ns
        process = subprocess.Popen(
            [sys.executable, "-c", f"import quimb_if as qif; {resumed}"], cwd=ROOT
        )
        while (path.exists() and path.stat().st_mtime_ns) == before and process.poll() is None:
            time.sleep(0.3)
        process.kill()
        kills += process.wait() != 0
    apart = gap(*(x.self_energy_matrix(1j * x.omega_n) for x in (unbroken, qif.load(path))))
    report(
        f"killed {kills} times in {len(unbroken.history)} iterations: Sigma differs by {apart:.0e}"
    )


def _seeded(seed: int) -> tuple[Any, Any, dict[str, Any]]:
    """One orbital on each site. Lattices, fillings, orders and impurities all meet in turn."""
    rng = np.random.default_rng(seed)
    cell = models.hk_of(models.random_hoppings(rng, 2), 12)
    lattices = [qif.Lattice.bethe(0.5), qif.Lattice.square(0.25, next_hopping=-0.06)]
    lattices += [qif.Lattice.cubic(0.17, points=12), qif.Lattice.from_hk(cell)]
    U, beta = rng.uniform(0.5, 3.5), 3 * 12 ** rng.random()
    dots = [
        qif.AndersonImpurity(U),
        qif.AndersonImpurity(U, field=0.1),
        qif.AndersonImpurity(-U / 3),
    ]
    options = [{}, {"filling": rng.uniform(0.3, 0.95)}, {"mu": rng.uniform(0, 0.6)}]
    options += [{"order": "neel"}, {"order": "neel", "filling": 0.8}]
    return lattices[seed % 4], dots[seed % 7 % 3], {"beta": beta} | options[seed % 5]


def honest_errors() -> None:
    """The truth is this package's own, at a tenth of the tolerance and at the same mu in a gap."""
    ratios, times = [], []
    for seed in seeds(40):
        *model, options = _seeded(seed)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                seconds, found = timed(partial(qif.dmft, *model, **options))
                is_gapped = found.history[-1]["mu"] == found.history[-2]["mu"]
                fixed = {"mu": found.mu, "filling": None} if is_gapped else {}
                truth = qif.dmft(*model, tol=1e-3, guess=found, **options | fixed)
        except (qif.NotConverged, ValueError) as failure:
            report(f"{model} {options}: {failure!r:.150}")
            continue
        z, off = 1j * found.omega_n, [abs(found.mu - truth.mu), abs(found.energy - truth.energy)]
        shares = [x / found.settings["half_width"] / (found.error + truth.error) for x in off]
        for name in ("self_energy_matrix", "green_matrix"):
            (ours, error), (theirs, own) = (
                getattr(x, name)(z, return_error=True) for x in (found, truth)
            )
            shares.append((abs(ours - theirs) / (error + own)).max())
        ratios.append(max(shares))
        times.append(seconds)
        report(
            f"{model} {options}: {seconds:.0f} s, {len(found.history)} iterations, error "
            f"{found.error:.0e}; true over that in mu, E, Sigma and G: {np.round(shares, 2)}"
            f"{', warned' * bool(caught)}"
        )
    report(
        f"{len(ratios)} loops, in {np.median(times):.1f} s and at most {max(times):.0f} s: true / "
        f"error has the median {np.median(ratios):.2f} and the maximum {max(ratios):.2f}"
    )


def spectra() -> None:
    """A(omega) beside one at a third of its tolerance, and its transform beside G(i omega_n)."""
    omega = np.linspace(-4, 4, 1601)
    for U in (2.0, 3.5):
        found = qif.dmft(qif.Lattice.bethe(0.5), qif.AndersonImpurity(U), beta=50)
        seconds, (values, error) = timed(partial(found.spectral_function, omega, return_error=True))
        longer, finer = timed(partial(found.spectral_function, omega, tol=0.01))
        z = 1j * found.omega_n[:20]
        transform = np.trapezoid(values / (z[:, None] - omega), omega)
        report(
            f"U={U:g}: {seconds:.0f} s, weight {np.trapezoid(values, omega):.4f}; G is off by "
            f"{gap(transform, found.green_matrix(z)[:, 0, 0]):.0e}; tol=0.01 takes {longer:.0f} s, "
            f"and moves A by {gap(values, finer):.3f}, or "
            f"{(abs(values - finer) / error).max():.2f} errors"
        )


if __name__ == "__main__":
    qif.dmft(qif.Lattice.bethe(0.5), qif.AndersonImpurity(1), beta=1)  # loads quimb
    run_parts(one_orbital, hunds_metal, srvo3, triqs_scripts, killed, honest_errors, spectra)
