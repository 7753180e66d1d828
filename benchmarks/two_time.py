"""DMFT out of equilibrium, and the cost of a driven two-time grid. Takes 20 minutes."""

from harness import ROOT, peak_megabytes, report, run_parts, timed  # isort: skip

import io
import pickle
import runpy
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from baseline import in_tree, qif, released


def looped(name: str, *arguments: Any, **options: Any) -> tuple[float, Any]:
    loop = runpy.run_path(str(ROOT / "examples" / "dmft_quench.py"))[name]
    with redirect_stdout(io.StringIO()):
        return timed(lambda: loop(*arguments, **options))


def described(found: Any, since: float) -> str:
    drift = np.ptp(found.total[found.times >= since])
    state = "" if found.has_converged else ", NOT converged"
    return f"to t = {found.times[-1]:g} the total energy varies by {drift:.4f}{state}"


def short_ramps() -> None:
    from tests.helpers import gap, reference

    for U, expected in zip((2, 4), reference("ramp_dmft").T[1:]):
        seconds, found = looped("ramp", U, 1.5, 0.025, tol=2e-4)
        report(f"U = {U}: off by {gap(found.double[10::10], expected):.1e} in {seconds:.1f} s")


def long_ramps() -> None:
    """The square stops growing after 80 s, which leaves the time to converge."""
    for U, t_max, dt in ((4, 10, 0.0625), (2, 40, 0.0625), (10, 40, 0.05)):
        seconds, found = looped("ramp", U, t_max, dt, seconds=80)
        report(f"U = {U}, {seconds:.0f} s: {described(found, 0.25)}")


def interaction_quenches() -> None:
    for U in (2, 3.2, 5):
        for beta, t_max in ((5, 3), (np.inf, 4)):
            seconds, found = looped("interaction_quench", U, beta, t_max)
            report(f"U = {U}, beta = {beta}, {seconds:.0f} s: {described(found, 0)}")
        law = (found.double[0] - found.double[2]) / (2 * U * found.times[2] ** 2 / (3 * np.pi))
        report(
            f"  d(0) = {found.double[0]:.5f}; the t^2 law holds to {law - 1:+.1%}; the energy lies "
            f"within {abs(found.total + 8 / (3 * np.pi)).max():.4f} of -8 / 3 pi"
        )


def driven_grid(t_max: float) -> tuple[float, float, Any]:
    dot = qif.AndersonImpurity(4, eps=lambda t: np.cos(2 * t) - 2)
    leads, options = [qif.Lead(qif.Lorentzian(1, 5), beta=2)], {"dt": 0.05, "max_bond": 64}
    qif.green_functions(dot, leads, "up", initial="up", t_max=0.5, **options)
    seconds, found = timed(
        lambda: qif.green_functions(dot, leads, "up", initial="up", t_max=t_max, **options)
    )
    return seconds, peak_megabytes(), found.lesser[:301, :301]


def grids() -> None:
    old, new, long = (
        pickle.loads(in_tree(tree, __file__, "--grid", str(t_max)))
        for tree, t_max in ((released().name, 15), (ROOT, 15), (ROOT, 150))
    )
    apart = abs(new[2] - old[2]).max()
    report(f"300 steps: {new[0]:.1f} s, {old[0] / new[0]:.0f} times sooner, apart by {apart:.0e}")
    report(
        f"3000 steps take {long[0] / new[0]:.1f} times as long, and {long[1] - new[1]:.0f} MB "
        f"more, of which the two components are {2 * 16 * 3001**2 / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--grid"]:
        sys.stdout.buffer.write(pickle.dumps(driven_grid(float(sys.argv[2]))))
    else:
        run_parts(short_ramps, long_ramps, interaction_quenches, grids)
