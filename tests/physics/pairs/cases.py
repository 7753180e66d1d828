"""Seeded cases in which every two features meet, and the oracle that can solve each."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

IN_TIME = "rho", "current", "energy", "heat", "cumulants", "correlator", "two times"
AT_REST = (
    "steady rho",
    "steady current",
    "steady heat",
    "green",
    "lesser",
    "conductance",
    "linear response",
    "noise",
)
FEATURES = {
    "lead": ("plain", "unlike", "shared", "tilted", "superconducting", "driven", "very weak"),
    "start": ("product", "result", "loaded", "steady", "selected"),
    "impurity": ("one", "two", "three", "four", "driven", "paired"),
    "channel": ("none", "measured", "reset", "lossy", "selected"),
    "output": IN_TIME + AT_REST,
}
# On discrete levels; on evenly filled Lorentzians; without interaction; by physical relations.
ORACLES = "levels", "damped", "free", "relations"


class Case(NamedTuple):
    lead: str
    start: str
    impurity: str
    channel: str
    output: str
    oracle: str
    seed: int = 0

    @property
    def refusal(self):
        """What the message must say, if the package does not offer this."""
        if self.impurity == "one" and self.lead in ("tilted", "superconducting"):
            return "pair \\(up, down\\)"
        if self.output in AT_REST and "driven" in (self.lead, self.impurity):
            return "no steady state"
        if self.output == "two times" and self.channel != "none":
            return "channels"
        if self.lead == "superconducting" and self.output == "linear response":
            return "cannot bias a superconductor"
        return None

    @property
    def can_be_asked(self):
        """A steady state has no start and no channel, though it may be saved and loaded."""
        return self.output in IN_TIME or (
            self.start in ("steady", "loaded") and self.channel == "none"
        )

    @property
    def is_steady(self):
        return self.output in AT_REST or self.start == "steady"

    @property
    def is_solvable(self):
        needs_temperature = self.output in (
            "energy",
            "heat",
            "steady heat",
            "conductance",
            "linear response",
        )
        if self.oracle == "levels":
            return not self.is_steady
        if self.oracle == "damped":
            return not needs_temperature and self.lead != "superconducting"
        if self.oracle == "relations":
            is_direct = self.impurity in ("two", "paired") and self.lead != "superconducting"
            return is_direct and self.output in ("conductance", "linear response", "lesser")
        if self.output in IN_TIME and self.start == "steady":  # then nothing may change
            still = "driven" not in (self.lead, self.impurity)
            return (
                still
                and self.channel == "none"
                and self.output in ("rho", "current", "energy", "heat")
            )
        return self.channel == "none" and self.start != "selected"

    @property
    def cost(self):
        """Roughly, in seconds."""
        if self.refusal:
            return 0.5
        size = {"three": 4, "four": 10}.get(self.impurity, 1)
        turned = self.lead in ("shared", "tilted", "superconducting")
        rest = 6 if self.is_steady and (size > 1 or self.lead == "superconducting") else 1
        return size * rest * (1 + 2 * turned) * (3 if self.oracle in ("free", "relations") else 1)

    @property
    def pairs(self):
        return set(combinations(zip(FEATURES, self), 2))


def all_pairs():
    """That a user can ask for together."""
    cases = (Case(*each, "") for each in product(*FEATURES.values()))
    return set().union(*(case.pairs for case in cases if case.can_be_asked))


def seeded(count, seed=0):
    """First enough cases to cover every pair; then more of them, the cheap ones more often."""
    rng, cases = (
        np.random.default_rng(seed),
        (Case(*x) for x in product(*FEATURES.values(), ORACLES)),
    )
    possible = [x for x in cases if x.can_be_asked and (x.is_solvable or x.refusal)]
    possible = [possible[k] for k in rng.permutation(len(possible))]
    # A refusal covers only the pairs that nothing else can.
    offered = set().union(*(x.pairs for x in possible if not x.refusal))
    covers = {x: x.pairs - offered if x.refusal else x.pairs for x in possible}
    chosen, missing = [], all_pairs()
    while missing:
        chosen.append(max(possible, key=lambda x: len(covers[x] & missing) / x.cost**0.5))
        assert covers[chosen[-1]] & missing, f"No oracle for {missing}"
        missing -= covers[chosen[-1]]
    possible = [x for x in possible if not x.refusal]
    groups = [(x.oracle, x.output in AT_REST) for x in possible]
    sizes = {group: groups.count(group) for group in set(groups)}
    # Only without interaction, or by relations, is there a truth where the bond is cut.
    shares = {group: {"free": 5, "relations": 0.7}.get(group[0], 1) for group in sizes}
    odds = np.array(
        [shares[group] / sizes[group] / x.cost**1.2 for x, group in zip(possible, groups)]
    )
    chosen += [
        possible[k]
        for k in rng.choice(len(possible), max(count - len(chosen), 0), p=odds / odds.sum())
    ]
    return [case._replace(seed=1000 * seed + k) for k, case in enumerate(chosen)]
