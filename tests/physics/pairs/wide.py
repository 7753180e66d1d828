"""The same trials with every band a `WideBand`.

Free fermions know its stationary states. Elsewhere the truth is this package's own: the limit of
two ever wider Lorentzians, which share none of the wide band's code.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tests.physics.pairs import cases, trial

WIDTH = 150.0


class Case(NamedTuple):
    kind: str
    case: cases.Case

    @property
    def cost(self):
        return self.case.cost

    @property
    def oracle(self):
        return "free" if self.case.oracle == "free" and self.case.is_steady else "wider"

    @property
    def pairs(self):
        return {(("band", self.kind), feature) for feature in zip(cases.FEATURES, self.case[:5])}


def seeded(seed=0, count=48):
    """Cases in which the wide band meets every feature, and then more of the cheap ones."""
    listed = [x for x in cases.seeded(600, seed) if not (x.refusal or x.lead == "two-time")]
    listed = [Case("wide", x) for x in sorted(listed, key=lambda x: x.cost > 9)]
    chosen, met = [], set()
    for case in listed:
        if case.pairs - met:
            chosen.append(case)
            met |= case.pairs
    return chosen + [x for x in listed if x not in chosen][: max(count - len(chosen), 0)]


class Trial(trial.Trial):
    precision = 1e-5

    def __init__(self, case):
        self.has_own_truth = case.oracle == "wider"
        # The oracle "relations" has thermal leads and an interaction.
        super().__init__(
            case.case._replace(oracle="relations") if self.has_own_truth else case.case
        )
        self._on("wide", 1e12)
        self.tol = max(self.tol, 4e-3)  # a case takes three calls, each on a large bond
        self.own["tol"] = 3 * self.tol

    def _on(self, band, width):
        self.sides, self.first_sides = (
            [replace(x, band=band, width=width) for x in sides]
            for sides in (self.sides, self.first_sides)
        )

    def run(self):
        """What diverges on a wide band, or is not offered there, must be refused by name."""
        self.doubt = 0.0
        try:
            outcome = super().run()
        except ValueError as refusal:
            if "WideBand" in str(refusal) and self.case.output in ENERGIES:
                return None
            raise
        return outcome._replace(error=outcome.error + self.doubt)

    def by_relations(self):
        found = []
        for width in (WIDTH, 2 * WIDTH):
            self._on("lorentzian", width)
            found.append(self.found())
        (narrow, first), (wide, second) = found
        self.doubt = max(np.max(first), np.max(second))
        return 2 * np.asarray(wide) - narrow


ENERGIES = "energy", "heat", "steady heat", "mean heat", "linear response"
