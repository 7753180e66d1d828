"""The Kanamori quench at U = 4, J = U / 6, beta = 10, to t = 5. Takes 20 minutes."""

from harness import peak_megabytes, report, run_parts, timed  # isort: skip

from typing import Any

import quimb_if as qif
from tests.helpers import gap

LEAD = qif.Lead(qif.FlatBand(2, 10, 0.1), beta=10)


def quench(orbitals: int, **options: Any) -> Any:
    atom = qif.Kanamori(4, 4 / 6, orbitals=orbitals)
    return qif.evolve(atom, [LEAD], initial="+".join(atom.flavours[::2]), t_max=5, **options)


def settling() -> None:
    times = {}
    for orbitals in (1, 2):
        times[orbitals], result = timed(lambda n=orbitals: quench(n, dt=0.05, max_bond=384))
        report(f"{orbitals}: {times[orbitals]:.1f} s at rank {result.settings['state_bond']}")
        changes = {
            "bond 768": {"dt": 0.05, "max_bond": 768},
            "half the step": {"dt": 0.025, "max_bond": 384},
            "a tighter state": {"dt": 0.05, "max_bond": 384, "state_cutoff": 2e-5},
        }
        for label, options in changes.items():
            if orbitals == 1 and "state_cutoff" in options:
                continue  # its state is kept whole
            other = quench(orbitals, **options).rho
            report(f"  {label} moves rho by {gap(result.rho, other[:: len(other) // 100]):.1e}")
    report(f"ratio {times[2] / times[1]:.0f}, peak memory {peak_megabytes():.0f} MB")


def growth() -> None:
    for orbitals in (1, 2, 3):
        seconds, result = timed(
            lambda n=orbitals: quench(n, dt=0.1, max_bond=64, state_cutoff=3e-4)
        )
        report(
            f"{orbitals} orbitals at bond 64: {seconds:.1f} s, rank {result.settings['state_bond']}"
        )


if __name__ == "__main__":
    run_parts(settling, growth)
