"""Thermal equilibrium, from influence functionals along imaginary time."""

from collections.abc import Sequence
from typing import Any

from ..accuracy import policy
from ..accuracy.study import Study
from ..baths.bosons.spectra import BosonBath
from ..baths.given.functional import IMAGINARY
from ..common import checks, with_progbar
from ..impurity.model import Impurity
from ..leads.lead import Lead
from ..results.equilibrium import Equilibrium
from ..solvers.methods.thermal import Thermal
from ..solvers.setup.equilibrium import listed_leads, thermal_problem
from ..tree.options import SweepOptions


@with_progbar
def equilibrium(
    impurity: Impurity,
    leads: Sequence[Lead | BosonBath] | Lead | BosonBath,
    *,
    tol: float | None = None,
    max_bond: int | None = None,
    dt: float | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> Equilibrium:
    """The Gibbs state exp(-beta (H - mu N)) of `impurity` together with `leads`.

    Parameters
    ----------
    impurity, leads
        Up to six flavours, and undriven leads with one finite `beta` and one `mu` + `shift`.
        Baths of bosons have that `beta` too.
    tol
        The error allowed in rho, and by default in every other output. It picks the step and the
        bond; `max_bond` then is a cap. Without `tol` or `max_bond` it is 1e-3.
    max_bond, dt
        The bond, and the longest step in imaginary time. With `max_bond` and no `tol` there is one
        run at these parameters, which has no error.
    max_state_bond, state_cutoff, backend, dtype, progbar
        As for `evolve`. A real problem runs in the real type of that precision.

    Returns
    -------
    An `Equilibrium`.

    Examples
    --------
    >>> print(qif.equilibrium(dot, [lead]).populations.round(2))
    [0.07 0.43 0.43 0.07]
    """
    leads, default = listed_leads(leads), policy.DEFAULT_TOL if max_bond is None else None
    tol = default if tol is None else checks.positive("tol", tol)
    options = SweepOptions(max_state_bond, state_cutoff, backend=backend, dtype=dtype)
    problem = thermal_problem(impurity, leads, tol, dt, max_bond, options)
    described = {"impurity": repr(impurity), "leads": list(map(repr, leads)), "method": IMAGINARY}
    return Equilibrium._from_study(Study(problem, Thermal), tol, described)
