"""Both solvers on each array library that is installed, beside numpy on one thread.

torch and jax use a GPU if they see one. Every call is timed whole, set-up included.
"""

from harness import report, run_parts, timed  # isort: skip

import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import COLD, gap

PAIR = [qif.Lead(qif.Lorentzian(1, 10), beta=10, mu=mu) for mu in (1, -1)]
DOT = qif.AndersonImpurity(8)


@cache
def backends() -> list[str]:
    found = [name for name in ("cupy", "torch", "jax") if find_spec(name)]
    if "torch" in found:
        import torch

        torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
        report(f"torch on {torch.get_default_device()}")
    if "jax" in found:
        import jax

        jax.config.update("jax_enable_x64", True)
        report(f"jax on {jax.devices()[0].device_kind}")
    return found


def compare(name: str, work: Callable[..., Any], *, with_jax: bool = True) -> None:
    """jax compiles anew for every shape, so it sits out where a state's shape keeps changing."""
    warnings.simplefilter("ignore", qif.ConvergenceWarning)
    base, expected = timed(partial(work, backend="numpy"))
    report(f"{name}: numpy {base:.2f} s")
    for backend in backends():
        if with_jax or backend != "jax":
            seconds, found = timed(partial(work, backend=backend))
            report(
                f"  {backend}: {base / seconds:.2f} times as fast, {gap(found, expected):.0e} apart"
            )


def quench(dot: Any, leads: Any, bond: int, steps: int, **options: Any) -> Any:
    start = np.diag(np.eye(2 ** len(dot.flavours))[1])
    return qif.evolve(
        dot, leads, initial=start, t_max=0.05 * steps, dt=0.05, max_bond=bond, **options
    ).rho


def steady(bond: int, **options: Any) -> Any:
    state = qif.steady_state(DOT, [COLD], max_bond=bond, **options)
    return np.r_[state.populations, state.green([0.1j, 0.5j])]


def evolving() -> None:
    compare("warming up", partial(quench, DOT, [COLD], 16, 4))
    for bond in (64, 512, 2048):
        compare(f"two IFs at bond {bond}, 100 steps", partial(quench, DOT, [COLD], bond, 100))
    compare(
        "four IFs at bond 128", partial(quench, DOT, PAIR, 128, 50, merge=False), with_jax=False
    )
    compare(
        "two orbitals at 128",
        partial(quench, qif.Kanamori(4, 0.5), [COLD], 128, 50),
        with_jax=False,
    )


def solving() -> None:
    compare("warming up", partial(steady, 16))
    for bond in (96, 512, 2048):
        compare(f"steady state and G at bond {bond}", partial(steady, bond), with_jax=bond < 100)


if __name__ == "__main__":
    run_parts(evolving, solving)
