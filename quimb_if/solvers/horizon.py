"""How far back the leads must remember. A state colder than 1 / horizon would be a warm one."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..common.checks import Array, warn
from ..impurity.operators import particle_number
from ..influence.modes.build import HORIZON
from ..leads.derived import Paired
from ..leads.fillings import Fermi
from ..leads.lead import Reservoir
from .steady.slow import relaxation_time

if TYPE_CHECKING:
    from .problem import Problem

_LIFETIMES = 4.0  # of the slowest mode, which make about twice 1 / T_K
_LONGEST = 8  # times the default: beyond it no bond that is practical would do
_PROBE_BOND, _CRUDE_BOND = 64, 200


@dataclass(frozen=True)
class Slowest:
    horizon: float = 0.0  # zero where the default will do
    outlasts_horizon: bool = False  # so that a longer one might change the result
    unresolved: float = 0.0  # the horizon that was called for, if it is out of reach
    is_slow: bool = False  # a mode lasts for many times 1 / Gamma

    def needs_more_than(self, bond: int) -> bool:
        """Whether `bond` misses the slowest scale altogether."""
        return self.is_slow and bond < _CRUDE_BOND

    def warn(self) -> None:
        if self.unresolved:
            warn(too_slow(self.unresolved))


def too_slow(wanted: float) -> str:
    lasts = f"needs a horizon near {wanted:.1g}" if wanted < np.inf else "has no end in sight"
    return (
        f"The slowest scale of this problem, such as 1 / T_K or the life of an Andreev level, "
        f"{lasts}, which is beyond the one used. The result is that of a warmer state, and `error` "
        "does not cover that: raise the temperature or the damping, or give that horizon= and a "
        "large max_bond"
    )


def relaxing_rate(problem: "Problem", reservoir: Reservoir | None) -> float:
    """Gamma, as far as it reaches into a superconductor's gap."""
    if reservoir is None or reservoir.band.levels() is not None:
        return 0.0
    rate, band = problem.builder.scale((reservoir,)), reservoir.band
    return rate * band.dynes / (band.dynes + band.gap + rate) if isinstance(band, Paired) else rate


def andreev_rate(problem: "Problem") -> float:
    """How fast the leads empty a level within the gap."""
    offers = map(problem.leads.known_reservoirs, problem.flavours)
    return max(sum(relaxing_rate(problem, r) for r in each) for each in offers)


def slowest(problem: "Problem", hamiltonian: Array, duration: float) -> Slowest:
    """The run's end, the temperature, the bias and a splitting each cut slow dynamics off."""
    reservoirs, scale = problem.reservoirs, problem.coupling_scale()
    if not scale or not reservoirs or all(r.band.levels() is not None for r in reservoirs):
        return Slowest()
    default = problem.options.horizon or HORIZON / scale
    thermal = [r for r in reservoirs if isinstance(r.filling, Fermi)]
    if problem.is_paired:  # an Andreev level rings at any temperature
        rate = andreev_rate(problem)
        wanted = min(duration, 2 * _LIFETIMES / rate if rate else np.inf)
        if wanted > (longest := problem.options.horizon or _LONGEST * default):
            return Slowest(longest, True, wanted if wanted > 2 * longest else 0.0)
        return Slowest(wanted if wanted > default else 0.0, duration > default)
    longest = min(duration, 2 * max(getattr(r.filling, "beta", np.inf) for r in reservoirs))
    if longest <= default:
        return Slowest()
    potentials = [r.mu for r in thermal] or [problem.options.centre]
    number = particle_number(len(hamiltonian))
    energies = np.linalg.eigvalsh(hamiltonian - np.mean(potentials) * number)
    if (
        len(problem.flavours) != 2
        or problem.has_several_frames
        or _LIFETIMES <= default * (cut := max(np.ptp(potentials), energies[1] - energies[0]))
    ):
        return Slowest(0.0, True)
    probe = replace(problem.options, max_bond=_PROBE_BOND, cutoff=None, horizon=None)
    if not all((model := problem.stationary(hamiltonian, probe)).generators):
        return Slowest(0.0, True)
    time = relaxation_time(model, symmetric=False, rtol=1e-3)
    wanted = min(longest, _LIFETIMES * time, _LIFETIMES / cut if cut else np.inf)
    if wanted > (2 * default if problem.options.horizon else _LONGEST * default):
        return Slowest(0.0, True, wanted)
    # In steps, so that a scan does not pick up the probe's noise.
    horizon = default * 2 ** float(np.ceil(4 * np.log2(max(wanted / default, 1))) / 4)
    return Slowest(horizon, True, 0.0, wanted > default / 2)
