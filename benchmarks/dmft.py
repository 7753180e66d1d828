"""The self-consistent loop of examples/dmft_bethe.py against CT-HYB. Takes ten minutes."""

from harness import report, run_parts, timed  # isort: skip

import contextlib
import io
import warnings
from typing import Any

import numpy as np

from examples.dmft_bethe import BETA, OMEGA, solve
from tests.helpers import gap, reference
from tests.physics import free


def quietly(*arguments: Any, **options: Any) -> tuple[float, Any]:
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(lambda: solve(*arguments, **options))


def equilibrium() -> None:
    warnings.simplefilter("ignore")
    for U, double, *green in reference("cthyb_bethe"):
        seconds, (state, spectrum, _) = quietly(U)
        found = state.green(1j * np.pi * np.array([1, 3, 5]) / BETA).imag
        report(
            f"U={U:g}: {seconds:.0f} s; double off by {abs(state.populations[3] - double):.1e}, G "
            f"by {gap(found, green):.1e}; Im Sigma <= {state.self_energy(OMEGA).imag.max():.1e}; "
            f"weight {np.trapezoid(spectrum, OMEGA):.4f}, of which "
            f"{np.trapezoid(spectrum * (abs(OMEGA) < 0.4), OMEGA):.1e} within 0.4 of zero"
        )


def out_of_equilibrium() -> None:
    for U, bias in ((0.0, 1.0), (2.0, 0.0)):
        seconds, (state, spectrum, occupied) = quietly(U, bias)
        filling = sum(free.fermi(OMEGA, BETA, side * bias / 2) for side in (1, -1)) / 2
        report(
            f"U={U:g}, V={bias:g}: {seconds:.0f} s; the occupied part is off by "
            f"{gap(occupied, spectrum * filling):.1e} from the reservoirs' mean filling"
        )
    _, (thermal, expected, _) = quietly(2.0, 0.0, thermal=True)
    report(
        f"  from the equilibrium loop: the spectrum by {gap(spectrum, expected):.1e}, the double "
        f"occupancy by {abs(state.populations[3] - thermal.populations[3]):.1e}"
    )


if __name__ == "__main__":
    run_parts(equilibrium, out_of_equilibrium)
