"""Thermal equilibrium, from influence functionals along imaginary time."""

from collections.abc import Sequence
from typing import Any

from ..common import checks
from ..common.progress import with_progbar
from ..impurity.model import Impurity
from ..influence.functional import IMAGINARY
from ..leads.bosons import BosonBath
from ..leads.lead import Lead
from ..results.equilibrium import Equilibrium
from ..results.studied import with_hidden_levels
from ..results.thermal import thermal_output
from ..solvers.accuracy.study import Study
from ..solvers.methods.imaginary import Imaginary
from ..solvers.setup.equilibrium import listed_leads, thermal_setup


@with_progbar
def equilibrium(
    impurity: Impurity,
    leads: Sequence[Lead | BosonBath] | Lead | BosonBath,
    *,
    tol: float | None = 1e-3,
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
        bond. With None there is one plain run, and no error.
    max_bond, dt
        The largest bond, and the longest step in imaginary time. A plain run takes these.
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
    leads, tol = listed_leads(leads), None if tol is None else checks.positive("tol", tol)
    state = {"max_state_bond": max_state_bond, "state_cutoff": state_cutoff}
    setup = thermal_setup(impurity, leads, tol, dt, max_bond, **state, backend=backend, dtype=dtype)
    study, output = (
        Study(setup, Imaginary),
        thermal_output("rho", lambda x: x.setup.ladder.shown(x.rho)),
    )
    settings = {"impurity": repr(impurity), "leads": list(map(repr, leads)), "method": IMAGINARY}
    found = study.found(output, tol)
    last, error, accuracy = study.solution(found.numerics), found.largest_error, {}
    if error is not None:
        accuracy = {"tol": tol, "errors": found.parts, "gamma": setup.gamma}
        error = with_hidden_levels(error, accuracy, last.setup.ladder.hidden(last.rho))
    settings |= {"beta": setup.beta, "mu": setup.mu} | last.settings | accuracy
    result = Equilibrium(setup.flavours, found.value, error, settings, setup, found.numerics)
    return found.vouched(result._keeping(study))
