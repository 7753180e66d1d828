"""The one policy for inner tolerances: how well each iteration and truncation must be done.

Each follows from `tol`, which is None in a run at fixed parameters. An iteration then reports what
it has left undone, and the study adds that to the error.
"""

import math

import numpy as np

from ..common import tuned

DEFAULT_TOL = 1e-3
WIDE_TOL = 1e-2  # the default for stationary states whose rank grows too fast for the usual one
OUTPUT_TOL = 10.0  # the default for the further outputs of a result in real time, over its own


def negligible(tol: float | None) -> float:
    """An error that needs no place in the budget."""
    return tuned.NEGLIGIBLE * (DEFAULT_TOL if tol is None else tol)


def imperceptible(error: float) -> float:
    """What is negligible even beside a negligible share of this error."""
    return tuned.NEGLIGIBLE**2 * error


def cutoff(tol: float | None, fixed: float, share: float, cap: float) -> float:
    """The cutoff of the state, per radian that a step turns it."""
    return min(share * tol, cap) if tol else fixed


def weak_term(tol: float | None) -> float:
    """The cutoff over what a weak term adds in a step. Its square is the population lost."""
    return math.sqrt(negligible(tol))


def thermal_cutoff(tol: float | None) -> float:
    """The cutoff per radian in imaginary time, where truncation acts only in second order."""
    return tuned.CUTOFF_THERMAL * math.sqrt(tol or DEFAULT_TOL)


def span_cutoff(tol: float | None, lacking: float) -> float:
    """The cutoff of a stack of states, on bonds that are `lacking` this share of their weight."""
    finest = min(tol or 1, DEFAULT_TOL)
    return max(min(tuned.SPAN_SHARE * lacking, imperceptible(finest)), 1e-13)


def handover_cutoff(tol: float | None) -> float:
    """The cutoff of a solution that is split into a tree once, and which no axis measures."""
    return tuned.FINE * imperceptible(tol or DEFAULT_TOL)


def drift(tol: float | None, noise: float = 0.0, is_rung: bool = False) -> float:
    """How far an evolved state may still move, above the `noise` of its truncation.

    A run that `is_rung` serves only to be compared with those on larger bonds.
    """
    return max(negligible(tol), noise, tuned.INNER * tol if tol and is_rung else 0.0)


def fixed_point(tol: float | None, pace: float) -> float:
    """How far a period may move its fixed point, if it removes the share `pace` of a distance."""
    return (tol or negligible(None)) * tuned.FINE * pace


def harmless_residual(tol: float | None, life: float) -> float:
    """The residual of L X = 0 that stays harmless although it adds up over this `life`."""
    return tuned.SLOW_RESIDUAL_SHARE * (tol or negligible(None)) / life


def part_accuracy(lacking: float, bond: int, slowness: float | None, tol: float | None) -> float:
    """What a part of the bond may leave out, which is less than the bond itself is `lacking`.

    What it leaves out relaxes a spin that no symmetry protects, so the `slowness` of that counts:
    its life over the usual one. A current is off by as much on every bond, so `tol` counts for it.
    """
    coarsest = DEFAULT_TOL
    if slowness is not None:
        floor = np.clip(imperceptible(lacking), negligible(None), tuned.INNER * DEFAULT_TOL)
        coarsest = max(DEFAULT_TOL / max(slowness, 1) ** 4, floor)
    coarsest = min(coarsest, tuned.INNER * tol) if tol else coarsest
    return float(np.clip(min(negligible(lacking), 0.5 / bond), 1e-7, coarsest))


def spectral_part(accuracy: float) -> float:
    """What a part of the bond may leave out of a spectrum, given the state's `accuracy`."""
    return min(tuned.LOOSER * accuracy, tuned.INNER * OUTPUT_TOL * DEFAULT_TOL)


def spectral_residual(accuracy: float, solves: int) -> float:
    """The residual of a resolvent, which is relaxed once a spectrum has needed many `solves`.

    G comes out about ten times better than this, except on a sharp peak.
    """
    return max(tuned.SPECTRAL_PRECISION, 8 ** min(solves / tuned.PATIENT_SOLVES, 1.0) * accuracy)


def decayed(tol: float | None) -> float:
    """The share of its peak down to which a decay is followed, or a population counts."""
    return tol or DEFAULT_TOL


def tail(tol: float | None) -> float:
    """The share of a decay's integral that may be missing."""
    return tuned.INNER * decayed(tol)


def window(tol: float | None) -> float:
    """The reach of an endless band's fit, over the problem's energies. Errors fall as its cube."""
    return tuned.WINDOW * max(DEFAULT_TOL / (tol or DEFAULT_TOL), 1.0) ** (1 / 3)


def edge_error(tol: float | None, rung: int) -> float:
    """The share of any value by which the modes of a Fermi edge may move it, on this `rung`."""
    return float(np.clip(tol or DEFAULT_TOL, 1e-5, 2 * DEFAULT_TOL)) / 4**rung


def phase_per_step(is_studied: bool) -> float:
    """The radians by which a step may turn the impurity. A study halves it and extrapolates."""
    return tuned.PHASE_PER_STEP if is_studied else tuned.PHASE_PER_STEP / 4
