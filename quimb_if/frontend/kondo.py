"""The Kondo temperature."""

from typing import Any

import numpy as np

from ..baths.placement import is_paired
from ..common import checks, with_progbar
from ..impurity.model import Impurity, check_impurity
from ..leads.fillings import Fermi
from ..leads.lead import Lead, drives_of, with_filling
from .states import steady_state


@with_progbar
def kondo_temperature(
    impurity: Impurity,
    leads: list[Lead],
    *,
    tol: float = 0.03,
    return_error: bool = False,
    progbar: bool | None = None,
) -> Any:
    """The Kondo temperature T_K = 1 / (4 chi_s), from the spin susceptibility at T = 0 and no bias.

    Parameters
    ----------
    impurity, progbar
        As for `steady_state`. chi_s is the response of its `sz()` to a field on that.
    leads
        Normal and undriven. Each is taken at T = 0, and at the mu halfway between the highest and
        the lowest. A deep Kondo regime is within reach only on a `WideBand`.
    tol
        The error allowed, as a share of T_K.
    return_error
        Return `(value, error)`.

    Returns
    -------
    A number.

    Examples
    --------
    >>> wide = [qif.Lead(qif.WideBand(2.0), beta=np.inf)]
    >>> print(f"{qif.kondo_temperature(qif.AndersonImpurity(1.0), wide):.1f}")
    1.1
    """
    check_impurity(impurity)
    tol, listed = checks.positive("tol", tol), leads if isinstance(leads, list | tuple) else [None]
    checks.choice("return_error", return_error, (True, False))
    if not (listed and all(isinstance(x, Lead) and x.mu is not None for x in listed)):
        raise TypeError(f"leads must list Lead objects with beta and mu, got {leads!r:.80}")
    if any(is_paired(x) or not drives_of(x)[1].is_constant for x in leads):
        raise ValueError("leads must be normal and undriven: give each its plain band")
    shifts = [float(drives_of(x)[1].value) for x in leads]
    mus = [(x.mu or 0.0) + shift for x, shift in zip(leads, shifts)]
    middle = (min(mus) + max(mus)) / 2
    cold = [with_filling(x, Fermi(np.inf, middle - shift)) for x, shift in zip(leads, shifts)]
    state = steady_state(impurity, cold, tol=tol)
    chi, error = state.susceptibility(0.0, impurity.sz(), tol=tol / (1 + tol), return_error=True)
    value = 1 / (4 * float(chi.real))
    return (value, value * float(error / max(chi.real - error, 0.0))) if return_error else value
