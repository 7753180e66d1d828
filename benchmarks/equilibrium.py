"""The solver in imaginary time. All parts take about an hour.

`against_cthyb` needs TRIQS/cthyb: `micromamba create -p DIR -c conda-forge triqs_cthyb`, and then
the environment variable TRIQS_PYTHON=DIR/bin/python.
"""

from harness import ROOT, SEED, peak_megabytes, report, run_parts, timed  # isort: skip

import json
import os
import subprocess
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import gap, reference
from tests.physics.thermal import cases


def seeded() -> None:
    _trials(cases.seeded(SEED))


def seeded_with_bosons() -> None:
    _trials(cases.seeded_with_bosons(SEED))


def _trials(chosen: list[Any]) -> None:
    ratios, warned = [], 0
    for case in chosen:
        tol = 1e-2 if case[0] == "three, spin-orbit" else 1e-3  # which would take many minutes
        seconds, (outcomes, notes) = timed(partial(cases.trial, *case, tol=tol))
        worst = max(outcomes, key=outcomes.__getitem__)
        report(
            f"{case}: {seconds:.0f} s; true / error is at most "
            f"{outcomes[worst]:.2f}, for {worst} {notes}"
        )
        ratios, warned = [*ratios, *outcomes.values()], warned + bool(notes)
    report(
        f"{len(ratios)} outputs: true / error has the median {np.median(ratios):.2f} and the "
        f"maximum {max(ratios):.2f}; {np.sum(np.array(ratios) > 1)} exceed it; "
        f"{warned} cases warned"
    )


def la2cuo4() -> None:
    for noise, tol in ((0.0, 1e-3), (1e-4, 1e-3)):
        seconds, (off, state) = timed(lambda x=(noise, tol): cases.la2cuo4(*x))
        report(
            f"noise {noise:g}, tol {tol:g}: {seconds:.1f} s, off by {off:.1e}, "
            f"error {state.error:.1e}"
        )


def against_cthyb() -> None:
    """On the free Bethe lattice's bath. The truth is this package's own, at tol=2e-5."""
    U, beta, runs = 2.0, 50.0, 16

    def ours(**options: Any) -> float:
        lead = qif.Lead(qif.Semicircle(1, 1), beta=beta)
        return qif.equilibrium(qif.AndersonImpurity(U), [lead], **options).green(1j * np.pi / beta)

    truth, (seconds, found) = ours(tol=2e-5), timed(ours)
    command = [os.environ.get("TRIQS_PYTHON", sys.executable), ROOT / "benchmarks/cthyb_peer.py"]
    outputs = (
        subprocess.check_output(
            [*command, *map(str, (U, beta, 20_000, seed))], stderr=subprocess.DEVNULL
        )
        for seed in range(runs)
    )
    times, greens = np.transpose([list(json.loads(x.splitlines()[-1]).values()) for x in outputs])
    off, noise = abs(found - truth), greens.std(ddof=1) / np.sqrt(runs)
    needed = times.sum() * (noise / off) ** 2
    report(f"ours: {seconds:.1f} s, Im G = {found.imag:.5f}, off by {off:.1e}")
    report(f"CT-HYB: {times.sum():.0f} s, Im G = {greens.mean():.4f} +- {noise:.1e}")
    report(f"for our error it needs {needed:.0f} s, which is {needed / seconds:.0f} times as long")


def _kanamori(orbitals: int, table: str, tol: float, tol_of_g: float) -> None:
    dot, (double, *known) = qif.Kanamori(2, 0.3, orbitals=orbitals), reference(table)
    lead, z = qif.Lead(qif.Semicircle(1, 1), beta=20), 1j * np.pi / 20 * np.arange(1, 12, 2)
    first, state = timed(lambda: qif.equilibrium(dot, [lead], tol=tol))
    second, (green, error) = timed(lambda: state.green(z, "a_up", tol=tol_of_g, return_error=True))
    report(
        f"{orbitals} orbitals, tol={tol:g}: the double occupancy in {first:.0f} s, off by "
        f"{abs(state.expect(dot.n('a_up') @ dot.n('a_down')) - double):.1e}; G "
        f"in {second:.0f} s more, "
        f"off by {gap(green.imag, known):.1e} with the error "
        f"{error.max():.1e}; {peak_megabytes():.0f} MB"
    )


def two_orbitals() -> None:
    _kanamori(2, "cthyb_kanamori", 5e-3, 5e-3)


def three_orbitals() -> None:
    _kanamori(3, "cthyb_kanamori3", 2e-2, 4e-2)


def junctions() -> None:
    """NRG's current is that of the ground state, so it is met only where it is cold enough."""

    def current(U: float, eps: float, gaps: tuple[float, float], beta: float) -> Any:
        dot = qif.AndersonImpurity(U, eps=eps)
        return timed(
            lambda: qif.equilibrium(dot, cases.junction(gaps, beta=beta)).current(
                0, return_error=True
            )
        )

    for *model, known in (
        (1.0, -0.5, (1, 1), 30, -0.2146),
        (1.0, -0.5, (1, 1), 60, -0.2146),
        (0.0, 0.2, (1, 0.5), 30, cases.free_supercurrent(0.2, (1, 0.5))),
        (1.0, -0.5, (1, 0.5), 40, -0.1825),
        (5.0, -2.5, (1, 1), 30, np.nan),
    ):
        seconds, (value, error) = current(*model)
        report(
            f"U, eps, gaps, beta = {model}: {seconds:.1f} s, "
            f"{value:.6f} +- {error:.0e} for {known:.6f}"
        )


def matrix_bath() -> None:
    """One orbital on two unlike magnets at a right angle, whose bath no rotation makes diagonal."""
    bands = qif.Semicircle(0.6, 1), qif.Semicircle(0.2, 1), qif.Semicircle(0.1, 2, 0.5)
    magnets = [qif.Ferromagnet(bands[0], x, axis=axis) for x, axis in zip(bands[1:], np.eye(3))]
    for tol in (1e-2, 1e-3):
        leads = [qif.Lead(magnet, beta=20) for magnet in magnets]
        seconds, state = timed(
            lambda x=leads, tol=tol: qif.equilibrium(qif.AndersonImpurity(2), x, tol=tol)
        )
        report(f"tol={tol:g}: {seconds:.0f} s, {state}")


def kondo() -> None:
    """At U = 8 and beta = 200, beside NRG's ground state."""
    dot, lead = qif.AndersonImpurity(8), qif.Lead(qif.FlatBand(2, 10), beta=200)
    for options in (*({"tol": 1e-3, "max_bond": x} for x in (64, 128, 256)), {"tol": 1e-1}):

        def solved(options: Any = options) -> Any:
            state = qif.equilibrium(dot, [lead], **options)
            return state.susceptibility(0, dot.sz(), return_error=True)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, (value, error) = timed(solved)
        report(
            f"{options}: {seconds:.0f} s, chi_s = {value:.2f} +- {error:.2f} "
            f"for 2.948{', warned' * bool(caught)}"
        )


if __name__ == "__main__":
    qif.equilibrium(
        qif.AndersonImpurity(1), [qif.Lead(qif.Levels([0], [1]), beta=1)]
    )  # loads quimb
    run_parts(
        la2cuo4,
        junctions,
        matrix_bath,
        against_cthyb,
        kondo,
        two_orbitals,
        three_orbitals,
        seeded,
        seeded_with_bosons,
    )
