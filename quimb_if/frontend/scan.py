"""Running one function over many values, on any executor."""

import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, as_completed
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import count
from typing import Any

from ..common import Note, counted, held_notes, one_thread, pass_on, with_progbar
from ..common.progress import showing


@dataclass(frozen=True)
class FailedPoint:
    """Stands in the results of a scan for a `value` that raised `error`. As a float it is NaN."""

    value: Any
    error: BaseException

    def __float__(self) -> float:
        return float("nan")


@with_progbar
def scan(
    function: Callable[[Any], Any],
    values: Iterable[Any],
    *,
    executor: Executor | None = None,
    progbar: bool | None = None,
) -> list[Any]:
    """`[function(value) for value in values]`. Convergence warnings come back with their value.

    Parameters
    ----------
    function, values
        A function of one value, and the values.
    executor
        Any `concurrent.futures` executor, or a dask `Client`. Each point then runs on one BLAS
        thread.
    progbar
        As for `evolve`.

    Returns
    -------
    A list. A point that fails becomes a `FailedPoint`, with a warning. After Ctrl-C, the
    `KeyboardInterrupt` carries the list as `results`, with a `FailedPoint` for each gap.

    Examples
    --------
    >>> qif.scan(lambda U: U / 2, [2, 4])
    [1.0, 2.0]
    """
    if not callable(function):
        raise TypeError(f"function must be a function of one value, got {function!r}")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
    values = list(values)
    outcomes: dict[int, tuple[Any, list[Note]]] = {}
    futures = {}
    # Workers that are threads of this process can be limited only from here.
    limited = nullcontext() if executor is None else one_thread()
    done = counted(count(), "scan", len(values), slow=True)
    next(done)
    with limited:
        try:
            for k, value in enumerate(values):
                try:
                    if executor is not None:
                        futures[executor.submit(_point, function, value, True)] = k
                        continue
                    outcomes[k] = _point(function, value, False)
                except Exception as error:
                    outcomes[k] = FailedPoint(value, error), []
                next(done)
            for future in as_completed(futures):
                try:
                    outcomes[futures[future]] = future.result()
                except Exception as error:
                    outcomes[futures[future]] = FailedPoint(values[futures[future]], error), []
                next(done)
        except KeyboardInterrupt as interrupt:
            hand_over(interrupt, _so_far(values, outcomes, futures, interrupt))
            raise
        finally:
            for future in futures:  # after an interrupt, leave no queue behind
                future.cancel()
    results = [outcomes[k][0] for k in range(len(values))]
    for k, value in enumerate(values):
        pass_on(outcomes[k][1], f"At {value!r:.60}: ")
    if failed := [result for result in results if isinstance(result, FailedPoint)]:
        warnings.warn(
            f"{len(failed)} of {len(values)} points failed and stand as FailedPoint; the first, "
            f"at {failed[0].value!r:.60}, raised {failed[0].error!r}",
            stacklevel=2,
        )
    return results


def hand_over(interrupt: KeyboardInterrupt, results: Any) -> None:
    """Let an interrupt carry the work that was finished before it."""
    if not hasattr(interrupt, "results"):
        interrupt.add_note(
            "The finished points are this exception's `results`: after an interrupt at the "
            "prompt, sys.last_value.results"
        )
    interrupt.results = results  # type: ignore[attr-defined]


def _so_far(
    values: list[Any], outcomes: dict[int, Any], futures: dict[Any, int], interrupt: BaseException
) -> list[Any]:
    for future, k in futures.items():
        if future.done() and not future.cancelled() and future.exception() is None:
            outcomes[k] = future.result()
    done = {k: result for k, (result, _) in outcomes.items()}
    return [done.get(k, FailedPoint(x, interrupt)) for k, x in enumerate(values)]


def _point(function: Callable[[Any], Any], value: Any, shared: bool) -> tuple[Any, list[Note]]:
    with one_thread() if shared else nullcontext(), held_notes() as notes, showing(False):
        return function(value), notes
