"""DMFT of the Hubbard model on the Bethe lattice, in imaginary time. Saves dmft_matsubara.png.

It follows the metal up in U and the Mott insulator down, which shows where both exist, and then
dopes the insulator to a given filling. It takes a few minutes. The half-width of the band is 1.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

# Far from self-consistency a rough solution will do. A stage ends once G changes by less.
STAGES = (3e-2, 2e-2), (5e-3, 2e-3)  # tol, change


def frequencies(beta: float) -> Any:
    return np.pi / beta * np.arange(1, 8 * beta, 2)


def lattice_green(z: Any) -> Any:
    return 2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))


def solve(
    U: float, beta: float, green: Any = None, filling: float | None = None, stages: Any = STAGES
) -> tuple[Any, Any]:
    """The impurity's state and the lattice's G, from a first guess for G; by default the free one.

    Without a `filling` the band is half filled.
    """
    omega_n, mu = frequencies(beta), U / 2
    green = lattice_green(1j * omega_n) if green is None else green
    for tol, goal in stages:
        for _ in range(100):
            dot = qif.AndersonImpurity(U, eps=-mu)
            lead = qif.Lead(qif.Matsubara(omega_n, green / 4), beta=beta)
            state = qif.equilibrium(dot, [lead], tol=tol)
            new = lattice_green(1j * omega_n + mu - state.self_energy(1j * omega_n))
            missing = 0.0 if filling is None else filling - state.expect(dot.n())
            if filling is None:  # particles and holes are alike, so no asymmetry may grow
                new = 1j * new.imag
            change, green, mu = max(abs(new - green).max(), abs(missing)), new, mu + 2 * missing
            if change < goal:
                break
        else:
            raise SystemExit(f"The loop has not converged at U = {U:g}")
    return state, green


if __name__ == "__main__":
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    interactions, beta = [2.2, 2.3, 2.45, 2.7, 2.8], 100.0
    for label, path, green in (
        ("from the metal", interactions, None),
        (
            "from the insulator",
            interactions[::-1],
            1 / (1j * frequencies(beta) + 2j / frequencies(beta)),
        ),
    ):
        doubles = []
        for U in path:
            state, green = solve(U, beta, green, stages=[(1e-2, 5e-3)])
            doubles.append(state.populations[3])
            print(
                f"{label}, U = {U:g}: double occupancy {doubles[-1]:.4f}, Im G {green[0].imag:.2f}"
            )
        left.plot(path, doubles, "o-", label=label)
    left.set(xlabel="U / D", ylabel="double occupancy", title=rf"$\beta D = {beta:g}$")
    left.legend(frameon=False)

    state, _ = solve(4.0, 25.0, filling=0.8)
    print("doped to 0.8 at U = 4:", state)
    state.plot(ax=right).set(title=r"U = 4 D, n = 0.8, $\beta D = 25$")
    plt.savefig("dmft_matsubara.png", dpi=150)
