"""The Kanamori quench at U = 4, J = U / 6, beta = 10, and a steady state. Takes 20 minutes."""

from harness import peak_megabytes, report, run_parts, timed  # isort: skip

from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import gap, reference

LEAD = qif.Lead(qif.FlatBand(2, 10, 0.1), beta=10)


def quench(orbitals: int, **options: Any) -> Any:
    atom = qif.Kanamori(4, 4 / 6, orbitals=orbitals)
    return qif.evolve(atom, [LEAD], initial="+".join(atom.flavours[::2]), t_max=5, **options)


def settling() -> None:
    base = {"dt": 0.05, "max_bond": 384}
    seconds, result = timed(lambda: quench(2, **base))
    report(f"two orbitals: {seconds:.1f} s at rank {result.settings['state_bond']}")
    for change in ({"max_bond": 768}, {"dt": 0.025}, {"state_cutoff": 2e-5}):
        other = quench(2, **(base | change)).rho
        report(f"  {change} moves rho by {gap(result.rho, other[:: len(other) // 100]):.1e}")
    report(f"peak memory {peak_megabytes():.0f} MB")


def cost() -> None:
    """Against the cheapest one-orbital run that is within 2e-3."""
    best = quench(1, dt=0.0125, max_bond=512).rho[::4]
    for bond in (96, 128, 192, 256, 384):
        one, result = timed(lambda b=bond: quench(1, dt=0.05, max_bond=b), 2)
        if (error := gap(result.rho, best)) < 2e-3:
            break
    two, _ = timed(lambda: quench(2, dt=0.05, max_bond=384))
    report(f"one orbital at bond {bond}: {one:.2f} s, off by {error:.1e}")
    report(f"two orbitals: {two:.0f} s, ratio {two / one:.0f}")


def growth() -> None:
    for orbitals in (1, 2, 3):
        seconds, result = timed(
            lambda n=orbitals: quench(n, dt=0.1, max_bond=64, state_cutoff=3e-4)
        )
        report(
            f"{orbitals} orbitals at bond 64: {seconds:.1f} s, rank {result.settings['state_bond']}"
        )


def against_cthyb() -> None:
    (double, *green), atom = reference("cthyb_kanamori"), qif.Kanamori(2, 0.3)
    lead, z = qif.Lead(qif.Semicircle(1, 1), beta=20), 1j * np.pi * np.arange(1, 12, 2) / 20
    for options in ({}, {"max_bond": 48}):
        seconds, state = timed(lambda o=options: qif.steady_state(atom, [lead], **o))
        missed = abs(state.expect(atom.n("a_up") @ atom.n("a_down")) - double)
        report(f"{options or 'default'}: double off by {missed:.1e}, {seconds:.0f} s; {state}")
        seconds, (found, error) = timed(lambda s=state: s.green(z, "a_up", return_error=True))
        missed = abs(found - 1j * np.array(green))
        share = "" if error is None else f", {(missed / error).max():.2f} of its error"
        report(f"  G off by {missed.max():.1e}{share}, {seconds:.0f} s")


if __name__ == "__main__":
    run_parts(settling, cost, growth, against_cthyb)
