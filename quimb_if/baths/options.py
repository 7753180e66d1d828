"""The checked options of the two builders."""

import math
from dataclasses import dataclass, replace

from ..common import checks
from ..leads.lead import Driving

METHODS = ("modes", "fishman-white")
KERNELS = ("floquet", "continuum")


@dataclass(frozen=True)
class BuildOptions:
    """How to build a functional. The first seven are arguments of `influence_functional`."""

    method: str = "modes"
    max_bond: int | None = None
    cutoff: float | None = None
    horizon: float | None = None
    epsilon: float | None = None
    kernel: str | None = None
    boost: float | None = None
    # The rest follow from the problem.
    tau_cap: float = math.inf
    centre: float = 0.0  # the zero of energy in which the steps are split
    strength: float = 1.0  # the largest factor that a drive puts on gamma
    separate: bool = False  # each merged lead can be driven or counted by itself
    reach: float = 0.0  # of the window of energies in which an endless band is fitted

    def __post_init__(self) -> None:
        checks.choice("method", self.method, METHODS)
        rules = {
            "max_bond": (checks.count, None),
            "cutoff": (checks.fraction, None),
            "horizon": (checks.positive, "modes"),
            "epsilon": (checks.fraction, "fishman-white"),
            "boost": (checks.positive, "fishman-white"),
            "kernel": (lambda name, value: checks.choice(name, value, KERNELS), "fishman-white"),
        }
        for name, (rule, method) in rules.items():
            if (value := getattr(self, name)) is not None:
                rule(name, value)
                if method not in (None, self.method):
                    raise ValueError(f"{name} belongs to method={method!r}: leave it out")

    @property
    def given(self) -> list[str]:
        """`name=value` for each option that the user set."""
        names = "max_bond", "cutoff", "horizon", "epsilon", "kernel", "boost"
        return [f"{n}={getattr(self, n)!r}" for n in names if getattr(self, n) is not None]

    def driven(self, driving: Driving | None) -> "BuildOptions":
        """A bath that was built before keeps its strength, if that is the larger."""
        if driving is None:
            return self
        strength = max(driving.strength, self.strength * (self.tau_cap < math.inf))
        return replace(self, strength=strength, separate=True)

    def cutoff_or(self, alone: float, beside_max_bond: float) -> float:
        if self.cutoff is not None:
            return self.cutoff
        return alone if self.max_bond is None else beside_max_bond
