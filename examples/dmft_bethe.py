"""Real-axis DMFT of the half-filled Hubbard model on the Bethe lattice. Saves dmft_bethe.png.

It runs a metal and a Mott insulator. With --bias V, each site of the metal also touches two
reservoirs at +V/2 and -V/2, and the distribution is found self-consistently too.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BETA, OMEGA = 50.0, np.linspace(-4, 4, 801)  # the half-width of the band is the unit
RESERVOIR = qif.FlatBand(gamma=0.1, half_width=3.0, edge=0.1)
# The early iterations need no large bond. Each stage has a bond, and the change that ends it.
STAGES, MIXING = ((96, 1e-1), (320, 1e-2)), 0.7
DAMPED_STAGES = ((128, 1e-2),)  # the reservoirs broaden every peak


def iterated(U: float, leads: list[qif.Lead], bond: int, driven: bool) -> tuple[Any, Any, Any]:
    """The impurity's state, and the lattice's spectrum with its occupied part."""
    state = qif.steady_state(qif.AndersonImpurity(U), leads, max_bond=bond)
    if leads[1:]:
        spectrum = state.spectral_function(OMEGA)
    else:  # a closed lattice has its G in closed form, which takes fewer iterations
        z = OMEGA + U / 2 - state.self_energy(OMEGA) + 1e-12j
        spectrum = -(2 / (z + np.sqrt(z - 1) * np.sqrt(z + 1))).imag / np.pi
    occupied = state.lesser(OMEGA).imag / (2 * np.pi) if driven else spectrum * fermi(0.0)
    # Half filling is symmetric between particles and holes, so rounding must not grow.
    return state, (spectrum + spectrum[::-1]) / 2, (occupied + (spectrum - occupied)[::-1]) / 2


def fermi(mu: float) -> Any:
    return (1 - np.tanh(BETA * (OMEGA - mu) / 2)) / 2


def solve(
    U: float, bias: float | None = None, stages: Any = None, *, thermal: bool = False
) -> tuple[Any, Any, Any]:
    """Those three, self-consistently. `thermal` holds the lattice in equilibrium regardless."""
    potentials, driven = (
        () if bias is None else (bias / 2, -bias / 2),
        bias is not None and not thermal,
    )
    reservoirs = [qif.Lead(RESERVOIR, beta=BETA, mu=mu) for mu in potentials]
    # An insulator starts from two Hubbard bands. A metal's side peaks would take some thirty
    # iterations to fade, and until then stand as spikes at the edges of the gap.
    centres = np.array([[-U / 2], [U / 2]]) * (U > 3)
    spectrum = np.sqrt(np.clip(1 - (OMEGA - centres) ** 2, 0, None)).sum(axis=0) / np.pi
    occupied = spectrum * np.mean([fermi(mu) for mu in potentials or [0.0]], axis=0)
    for bond, goal in stages or (DAMPED_STAGES if reservoirs else STAGES):
        for _ in range(40):
            # Self-consistency: Delta = G / 4, and gamma = -2 Im Delta.
            band = qif.Tabulated(OMEGA, np.pi / 2 * spectrum)
            share = np.clip((occupied + 1e-9 * fermi(0.0)) / (spectrum + 1e-9), 0, 1)
            filling = (
                {"occupation": partial(np.interp, xp=OMEGA, fp=share)} if driven else {"beta": BETA}
            )
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always")
                state, new, filled = iterated(
                    U, [qif.Lead(band, **filling), *reservoirs], bond, driven
                )
            change = np.trapezoid(abs(new - spectrum) + driven * abs(filled - occupied), OMEGA)
            spectrum = spectrum + MIXING * (new - spectrum)
            occupied = occupied + MIXING * (filled - occupied)
            print(f"U = {U:g}, bond {bond}: change {change:.1e}, double {state.populations[3]:.4f}")
            if change < goal:
                break
        else:
            raise SystemExit("The loop has not converged")
    for doubt in doubts:  # of the last iteration only
        print(doubt.message)
    return state, spectrum, occupied


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bias", type=float)
    if (bias := parser.parse_args().bias) is None:
        for U in (2.0, 3.5):
            plt.plot(OMEGA, solve(U)[1], label=f"U = {U:g} D")
    else:
        _, spectrum, occupied = solve(2.0, bias)
        plt.plot(OMEGA, spectrum, label=f"U = 2 D, V = {bias:g} D")
        plt.fill_between(OMEGA, occupied, alpha=0.3, label="occupied")
    plt.gca().set(xlabel=r"$\omega / D$", ylabel=r"$A(\omega)$")
    plt.legend(frameon=False)
    plt.savefig("dmft_bethe.png", dpi=150)
