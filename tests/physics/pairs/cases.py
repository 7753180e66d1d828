"""Seeded cases in which every two features meet, and the oracle that can solve each."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

IN_TIME = "rho", "current", "energy", "heat", "cumulants", "correlator", "two times"
IN_TIME += ("many times",)
MEANS = "mean current", "mean heat", "mean spectrum"
AT_REST = (
    "steady rho",
    "steady current",
    "steady heat",
    "green",
    "lesser",
    "conductance",
    "linear response",
    "noise",
    "noise spectrum",
    "cross noise",
    "susceptibility",
    "bias sweep",
)
FEATURES = {
    "lead": (
        "plain",
        "unlike",
        "shared",
        "tilted",
        "superconducting",
        "junction",
        "driven",
        "very weak",
        "two-time",
    ),
    "start": ("product", "result", "loaded", "steady", "periodic", "selected"),
    "impurity": ("one", "two", "three", "four", "driven", "paired"),
    "channel": ("none", "measured", "reset", "lossy", "selected", "jumps"),
    "output": IN_TIME + AT_REST + MEANS,
}
PAIRED, STILL = ("superconducting", "junction"), ("none", "jumps")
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
        if self.impurity == "one" and self.lead in ("tilted", *PAIRED):
            return "pair \\(up, down\\)"
        if self.lead == "two-time" and (self.is_steady or self.output in ("energy", "heat")):
            return "TwoTimeLead|no steady state|two Lead objects|channels"
        if self.output == "bias sweep" and self.lead in PAIRED:
            return "a superconductor"
        if self.output in AT_REST and "driven" in (self.lead, self.impurity):
            return "no steady state"
        if self.output == "two times" and self.channel not in STILL:
            return "channels"
        biased = ["linear response", *["conductance"] * (self.lead == "junction")]
        if self.lead in PAIRED and self.output in biased:
            return "cannot bias a superconductor"
        counted = [
            "cross noise",
            *["noise", "noise spectrum", "cumulants"] * (self.lead == "junction"),
        ]
        if self.lead in PAIRED and self.output in counted:
            return "cannot be counted on a superconductor"
        return None

    @property
    def can_be_asked(self):
        """A stationary state has no start and no channel, though it may be saved and loaded."""
        own = "periodic" if self.output in MEANS else "steady"
        return self.output in IN_TIME or (self.start in (own, "loaded") and self.channel in STILL)

    @property
    def is_steady(self):
        return self.output not in IN_TIME or self.start in ("steady", "periodic")

    @property
    def is_solvable(self):
        is_slope = self.output in ("conductance", "linear response", "bias sweep")
        needs_temperature = is_slope or "heat" in self.output or self.output == "energy"
        if self.oracle == "levels":
            return not self.is_steady
        if self.oracle == "damped":
            is_small = self.output != "mean spectrum" or self.impurity not in ("three", "four")
            return is_small and not needs_temperature and self.lead not in (*PAIRED, "two-time")
        if self.oracle == "relations":
            is_direct = self.impurity in ("two", "paired") and self.lead not in PAIRED
            return is_direct and (is_slope or (self.output, self.channel) == ("lesser", "none"))
        if self.output in AT_REST:
            return True
        if self.output == "mean heat" and "driven" in (self.lead, self.impurity):
            return True  # against a long run of this package's own
        if self.is_steady:  # then nothing may change
            still = "driven" not in (self.lead, self.impurity) and self.channel in STILL
            return still and self.output in ("rho", "current", "energy", "heat", *MEANS)
        return self.channel == "none" and self.start != "selected"

    @property
    def cost(self):
        """Roughly, in seconds."""
        if self.refusal:
            return 0.5
        size = {"three": 4, "four": 10}.get(self.impurity, 1)
        size *= 3 if self.output in ("mean spectrum", "noise spectrum", "cross noise") else 1
        turned = self.lead in ("shared", "tilted", *PAIRED)
        rest = 6 if self.is_steady and (size > 3 or self.lead == "superconducting") else 1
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
    possible = [x for x in possible if not (x.oracle == "levels" and x.is_steady)]
    possible = [x for x in possible if x.lead != "two-time" or x.oracle in ("levels", "free")]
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
    groups = [(x.oracle, x.output in IN_TIME) for x in possible]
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
