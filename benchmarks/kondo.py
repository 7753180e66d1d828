"""The ground state against NRG and the Bethe ansatz, with nothing but `tol`. Takes 15 minutes."""

from harness import report, run_parts  # isort: skip

from functools import partial

import numpy as np
from error_control import watched

import quimb_if as qif
from tests.helpers import gap, reference

LEAD = qif.Lead(qif.FlatBand(2, 10), beta=np.inf)
# For the double occupancy and G, and for the susceptibility.
TOLERANCES = {4: (5e-4, 1e-3), 8: (5e-4, 4e-3), 12: (2e-3, 1e-2), 16: (1e-2, 1e-2)}


def ground_state(U: float, double: float, green: list[float]) -> None:
    tol = TOLERANCES[int(U)][0]
    seconds, state, warned = watched(
        partial(qif.steady_state, qif.AndersonImpurity(U), [LEAD], tol=tol)
    )
    report(
        f"U={U:g}, tol={tol:g}: double off by {abs(state.populations[3] - double):.1e}, error "
        f"{state.error:.1e}, {seconds:.0f} s{', warned' * warned}"
    )
    z = [0.02j, 0.1j, 0.5j]
    seconds, (found, error), warned = watched(partial(state.green, z, return_error=True))
    report(
        f"  G off by {gap(found.imag, green):.1e}, error {error.max():.1e}, "
        f"{seconds:.0f} s{', warned' * warned}"
    )


def in_a_field(U: float, chi: float) -> None:
    dot, tol = qif.AndersonImpurity(U, field=(field := 0.03 / chi)), TOLERANCES[int(U)][1]
    seconds, state, warned = watched(partial(qif.steady_state, dot, [LEAD], tol=tol))
    report(
        f"  tol={tol:g}: chi off by {state.expect(dot.sz()) / field / chi - 1:+.1%}, "
        f"error {state.error / 0.03:.0%}, bond {state.settings['max_bond']}, {seconds:.0f} s"
        f"{', warned' * warned}"
    )


def against_nrg() -> None:
    for U, double, _, chi, _, *green in reference("nrg_ground_state"):
        for part in (partial(ground_state, U, double, green), partial(in_a_field, U, chi)):
            try:
                part()
            except qif.NotConverged as failure:
                report(f"  {failure!r:.130}")


def against_bethe() -> None:
    dot, lead = qif.AndersonImpurity(12, field=0.005), qif.Lead(qif.Lorentzian(1, 50), beta=np.inf)
    seconds, state, _ = watched(partial(qif.steady_state, dot, [lead] * 2, tol=1e-2))
    report(f"<S_z> = {state.expect(dot.sz()):.4f} +- {state.error:.4f} for 0.050, {seconds:.0f} s")


if __name__ == "__main__":
    run_parts(against_nrg, against_bethe)
