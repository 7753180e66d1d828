"""Tables that are not gamma(omega) on the real axis, though they are often given as such."""

import numpy as np

from ..common import Array, warn

_CURE = (
    "A table needs Delta on the real axis. For the imaginary one use Matsubara or "
    "Matsubara.from_file, with equilibrium"
)


def refuse_swapped(omega: Array, values: Array, cure: str) -> None:
    def is_axis(x: Array) -> bool:
        return not np.imag(x).any() and len(set(np.sign(np.diff(x.real))) - {0}) == 1

    if not is_axis(omega) and is_axis(values) and len(np.unique(values)) == len(values):
        raise ValueError(
            f"the values rise or fall throughout and omega does not, so they look swapped: {cure}"
        )


def _matsubara(omega: Array) -> str | None:
    """Whether a table looks like Matsubara data. Its grid cannot tell, so its values decide."""
    lowest = np.sort(omega[omega > 0])[:3]
    mirrored = omega.min() > 0 or np.allclose(np.sort(omega), -np.sort(omega)[::-1], 1e-3, 0)
    if len(lowest) < 3 or not (mirrored and omega.all()):
        return None
    is_even = omega.min() > 0 or np.allclose(abs(np.diff(omega)), 2 * lowest[0], 0.1)
    if is_even and np.allclose(lowest / lowest[0], [1, 3, 5], 1e-2):
        beta = np.pi / lowest[0]
        return f"frequencies are in the ratio 1:3:5, as in Matsubara data (beta = {beta:.4g})"
    return None


def refuse_matsubara(omega: Array, gamma: Array, *, one_sided: bool = False) -> None:
    """Refuse a table that is odd in omega, as no band is; if `one_sided`, also half of one."""
    if looks := _matsubara(omega):
        rising = gamma[np.argsort(omega)]
        is_odd = gamma.any() and abs(rising + rising[::-1]).max() < 0.1 * abs(gamma).max()
        if (one_sided if omega.min() > 0 else is_odd) or (omega.min() > 0 and gamma.max() < 0):
            raise ValueError(f"its {looks}. {_CURE}")


def _imaginary_time(tau: Array, values: Array) -> str | None:
    """Whether a table looks like Delta(tau), whose size and whose logarithm are convex."""
    size = abs(values)[:: 1 + len(values) // 12]
    if len(tau) < 8 or tau[0] != 0 or not np.allclose(np.diff(tau), tau[1], 1e-2, 0):
        return None
    is_convex = np.diff(size, 2).min() > -0.02 * size.max()
    ends, middle = abs(values[[0, -1]]), abs(values[len(values) // 2])
    if is_convex and ends.min() > 1.05 * middle:
        return (
            f"points run evenly from 0 to {tau[-1]:g} and its values are largest at both "
            "ends, as in Delta(tau) on [0, beta]"
        )
    return None


def refuse_imaginary_time(omega: Array, gamma: Array) -> None:
    """Refuse a table of Delta(tau), where its sign shows that it is no band."""
    if np.median(gamma) < 0 and (looks := _imaginary_time(omega, gamma)):
        raise ValueError(f"its {looks}. {_CURE}")


def check_axis(omega: Array, gamma: Array) -> None:
    """Refuses what cannot be a band, and warns of what hardly is one."""
    try:
        refuse_matsubara(omega, gamma)
        refuse_imaginary_time(omega, gamma)
    except ValueError as error:
        raise ValueError(f"This table is no band: {error}") from None
    # Im Delta(i omega_n) falls no faster than 1 / omega_n, and a band has ended by the table's end.
    tail = (omega * gamma)[omega > 0]
    has_tail = len(tail) > 2 and tail[-1] > 0.98 * tail.max() and gamma[-1] < 0.7 * gamma.max()
    looks = _matsubara(omega) if omega.min() > 0 or has_tail else None
    if looks := looks or _imaginary_time(omega, gamma):
        warn(f"This table is taken as a band on the real axis, but its {looks}. {_CURE}")
