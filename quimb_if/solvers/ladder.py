"""Error estimates from a sequence of runs: ever larger bonds, or ever shorter steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..common import progress
from ..common.checks import Array, warn

# Errors fall as this power of the weight that the bond leaves out, or faster.
_POWER, _SLOW_POWER, _SLOWEST_FALL = 1.3, 0.55, 0.8
_ROUNDING = 1e-12

Payload = TypeVar("Payload")


@dataclass(frozen=True, eq=False)
class Sample(Generic[Payload]):
    """One run: the numbers that a tolerance bounds, and whatever else came with them."""

    values: Array
    payload: Payload
    left_out: float  # the weight that the bond lacks; zero if a larger one would be the same
    compressed: bool = False  # the state between slices was truncated
    is_crude: bool = False  # too much so for the slowest scale, which then hides on a plateau
    is_symmetric: bool = False  # between two spins, so that their slow mode has no weight
    has_remote_states: bool = False  # whose rates follow the horizon
    is_slow: bool = False  # to converge with the bond
    unit: Array = 1.0  # of the errors


@dataclass(frozen=True, eq=False)
class Rung:
    bond: int
    error: Array  # of each value
    limit: str = ""  # what stopped the climb short of its target


def extrapolated(fine: Array, coarse: Array) -> Array:
    return (4 * fine - coarse) / 3


def largest(errors: Array) -> float:
    return float(np.nanmax(abs(errors), initial=0.0))


def bonds_up_to(cap: int, first: int) -> list[int]:
    """At least three bonds, each twice the last, where the cap leaves room for them."""
    bonds = [cap]
    while bonds[0] > 1 and (bonds[0] // 2 >= first or len(bonds) < 3):
        bonds.insert(0, bonds[0] // 2)
    return bonds


def bond_error(best: Sample, others: Sequence[Sample]) -> Array:
    """Each cruder run's distance from `best`, scaled down as the weight left out has fallen."""
    error = np.full(best.values.shape, _ROUNDING if others or not best.left_out else 1.0)
    for other in others if best.left_out else ():
        power = _SLOW_POWER if best.is_slow else _POWER
        fall = min((best.left_out / (other.left_out or best.left_out)) ** power, _SLOWEST_FALL)
        error = np.fmax(error, abs(best.values - other.values) / best.unit * fall / (1 - fall))
    return error


def climb(
    solve: Callable[[int], Sample],
    bonds: Sequence[int],
    target: Callable[[int], float],
    vary: Callable[[int, int], Array],
    least: int = 1,
) -> Rung:
    """The first of `bonds`, from `least` on, whose error meets its target; or else the last.

    `vary` takes that bond and the one below, and gives the errors that no bond removes.
    """
    done: list[tuple[int, Sample]] = []
    reached: Rung | None = None
    for bond in bonds:
        progress.stage(bond)
        try:
            sample = solve(bond)
            error = bond_error(sample, [each for _, each in done[-3:]])
            enough = (
                len(done) > 1 and bond >= least and not sample.is_crude
            ) or not sample.left_out
            if bond == bonds[-1] or (enough and largest(error) <= target(bond)):
                error = np.fmax(error, vary(bond, done[-1][0] if done else bond))
                if sample.is_crude:
                    warn(
                        f"max_bond={bond} is too small for the slowest scale of this problem, "
                        "such as 1 / T_K, and `error` does not cover that: raise it"
                    )
                if largest(error) <= target(bond):
                    return Rung(bond, error)
                if not sample.left_out:
                    return Rung(bond, error, "the state between slices is cut too much")
        except MemoryError:
            if len(done) < 2:
                raise
            assert reached is not None
            return Rung(reached.bond, reached.error, f"max_bond={bond} does not fit in memory")
        except ArithmeticError:
            if reached is not None and len(done) > 2:
                return Rung(reached.bond, reached.error, f"max_bond={bond} was unstable")
            if bond == bonds[-1] and reached is None:
                raise
            continue
        done.append((bond, sample))
        reached = Rung(bond, error, f"at the largest bond allowed, {bonds[-1]}; raise max_bond")
    assert reached is not None
    return reached


def settle_step(
    values: Callable[[int], Array], levels: Sequence[int], target: float
) -> tuple[int, Array]:
    """The first level whose extrapolation with the next meets `target`, and its error."""
    errors: list[Array] = []
    for level in levels:
        ours, better = (extrapolated(values(k + 1), values(k)) for k in (level, level + 1))
        # Twice the change also covers an error that falls only linearly.
        errors.append(2 * abs(ours - better))
        if largest(errors[-1]) <= target:
            return level, errors[-1]
    return level, np.max(errors[-2:], axis=0)
