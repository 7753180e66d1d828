"""A lead that is given by its hybridisation on a square of two times."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from ...common import Array, checks, require_memory

_NOT_HERMITIAN, _NEGATIVE = 0.02, 0.1  # shares of the largest entry, and eigenvalue
_MOST_CHECKED = 600  # times


class TwoTimeLead:
    """A bath of free fermions with the hybridisation Delta(t, t'), as in DMFT out of equilibrium.

    Parameters
    ----------
    times
        An even grid from 0 to the end of the run, or further.
    greater, lesser
        Delta^> and Delta^<, indexed [t, t'], in the conventions of `green_functions`: a level with
        the amplitude v and the Green's function g gives v(t) g(t, t') v(t')*.
    flavours
        Those that it serves, each with a copy of its own; by default all.

    Examples
    --------
    >>> g = qif.green_functions(dot, [mps], "up", initial="up")
    >>> qif.TwoTimeLead(g.times, 0.25 * g.greater, 0.25 * g.lesser)
    TwoTimeLead(<11 times up to 1>)
    """

    def __init__(
        self, times: Any, greater: Any, lesser: Any, *, flavours: Sequence[str] | None = None
    ) -> None:
        self.times = _even(times)
        self.flavours = None if flavours is None else checks.flavour_names(flavours)
        parts = {"greater": greater, "lesser": lesser}
        require_memory(6.0 * len(self.times) ** 2, "This lead", "Give fewer times")
        for name, values in parts.items():
            parts[name] = checks.finite_array(name, values, complex)
            if parts[name].shape != (square := (len(self.times),) * 2):
                raise ValueError(f"{name} must have the shape {square}, got {parts[name].shape}")
        # C^> and C^<, which are Hermitian and positive.
        self._kernels = _physical(np.array([1j * parts["greater"], -1j * parts["lesser"]]))

    @property
    def greater(self) -> Array:
        return -1j * self._kernels[0]

    @property
    def lesser(self) -> Array:
        return 1j * self._kernels[1]

    @cached_property
    def _gamma(self) -> float:
        """Gamma, as half the peak of gamma(omega) once that is broadened by Gamma itself."""
        times, total = self.times, self._kernels.sum(axis=0) * self.times[1]
        gamma, lags = np.sqrt(abs(total).max() / times[1]), abs(times[:, None] - times)
        vector = np.random.default_rng(0).normal(size=len(times)) + 0j
        for _ in range(6 if gamma else 0):
            broadened = total * np.exp(-gamma * lags)
            for _ in range(5):
                vector = broadened @ (vector / np.linalg.norm(vector))
            gamma = np.sqrt(gamma * np.linalg.norm(vector) / 2)
        return float(gamma)

    def __repr__(self) -> str:
        served = f", flavours={list(self.flavours)}" if self.flavours else ""
        return f"TwoTimeLead(<{len(self.times)} times up to {self.times[-1]:g}>{served})"


def require_length(lead: TwoTimeLead, duration: float) -> None:
    if duration > lead.times[-1] * (1 + 1e-9):
        raise ValueError(
            f"A TwoTimeLead ends at t={lead.times[-1]:g}, but the run lasts until {duration:g}, "
            "counted from its first start: shorten the run, or give the lead more times"
        )


def extends(lead: TwoTimeLead, earlier: TwoTimeLead) -> bool:
    """Whether the two are the same, as far as both go."""
    count = min(len(lead.times), len(earlier.times))
    ours, theirs = (x._kernels[:, :count, :count] for x in (lead, earlier))
    is_same = abs(ours - theirs).max() <= 1e-9 * abs(theirs).max()
    return bool(is_same and np.isclose(lead.times[1], earlier.times[1], 1e-9, 0))


def on_steps(lead: TwoTimeLead, edges: Array, thinned: bool = False) -> tuple[Array, Array, Array]:
    """The factors of C^> and C^< on the steps between `edges`, which are never held as a whole.

    The last is both kernels from each step, integrated over it, to each sample. The first takes
    samples to their integrals over the steps, and the second to their values at the edges. The same
    splines act on both times, which keeps the kernels positive. They are `thinned` to every other
    sample in order to see what the samples leave open.
    """
    count = min(len(lead.times), int(np.searchsorted(lead.times, edges[-1])) + 9)
    used = np.unique(np.r_[0 : count : 1 + thinned, count - 1])
    require_memory(8.0 * len(edges) * count, "A TwoTimeLead on these steps", "Raise dt or tol")
    splines = make_interp_spline(lead.times[used], np.eye(len(used)), min(3, len(used) - 1))
    integrals = np.diff(splines.antiderivative()(edges), axis=0)
    return integrals, splines(edges), lead._kernels[:, used[:, None], used] @ integrals.T


def _even(times: Any) -> Array:
    times = checks.finite_array("times", times)
    if times.ndim != 1 or len(times) < 2 or not times[-1] > times[0]:
        raise ValueError(f"times must be a rising list of at least two times, got {times!r:.80}")
    even = np.linspace(times[0], times[-1], len(times))
    if (offsets := abs(times - even)).max() > 1e-4 * (even[1] - even[0]):
        raise ValueError(
            f"times is uneven, most of all at {times[offsets.argmax()]:g}: interpolate the data "
            "onto an even grid, such as that of green_functions with a dt"
        )
    if abs(even[0]) > 1e-9 * even[-1]:
        raise ValueError(f"times starts at {even[0]:g}, but every run at 0: give times - times[0]")
    return even - even[0]


def _physical(kernels: Array) -> Array:
    """Return the Hermitian parts of the kernels, unless more than noise is wrong with them."""
    names, adjoints = ("i * greater", "-i * lesser"), kernels.conj().swapaxes(1, 2)
    for name, misfit in zip(names, abs(kernels - adjoints).max(axis=(1, 2))):
        if misfit > 2 * _NOT_HERMITIAN * abs(kernels).max():
            raise ValueError(
                f"{name} is not Hermitian in (t, t'), by {misfit:.2g}: give both triangles, with "
                "the factors -i and i that green_functions has"
            )
    kernels, stride = (kernels + adjoints) / 2, 1 + len(kernels[0]) // _MOST_CHECKED
    values = np.linalg.eigvalsh(kernels[:, ::stride, ::stride])
    for name, lowest in zip(names, values[:, 0]):
        if lowest < -_NEGATIVE * abs(values).max():
            raise ValueError(
                f"{name} is not positive: its eigenvalues reach {lowest / abs(values).max():.2g} "
                "of the largest. Check its sign, and that greater and lesser are not swapped; if "
                "it comes from a run, raise that run's max_bond"
            )
    return kernels
