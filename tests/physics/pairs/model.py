"""Seeded impurities and leads, described once for the package and for the oracles."""

from dataclasses import dataclass, field, replace

import numpy as np

import quimb_if as qif
from tests.physics import free
from tests.physics.exact import annihilators
from tests.physics.exact_modes import PAULI, value

NAMES = "up", "down", "x", "y"
FLAVOURS = {"one": 1, "two": 2, "three": 3, "four": 4, "driven": 2, "paired": 2}


@dataclass
class Dot:
    """H = d^+ (one + drive(t) kick) d + (pair d_0^+ d_1^+ + h.c.) + sum of U[f, g] n_f n_g.

    `rates` are those of loss and of gain on flavour 0, and of dephasing on the last.
    """

    one: np.ndarray
    U: np.ndarray
    pair: complex = 0.0
    kick: np.ndarray | None = None
    frequency: float = 0.0
    rates: tuple = (0.0, 0.0, 0.0)

    @classmethod
    def random(cls, rng, kind, interacting):
        n = FLAVOURS[kind]
        hops = np.zeros((n, n), complex)
        for f in range(n - 2):  # the two spins mix only in some dots
            hops[f, f + 2] = rng.uniform(0.5, 0.9)
        if n == 2 and rng.random() < 0.4:
            hops[0, 1] = rng.uniform(0.2, 0.5) * np.exp(2j * rng.normal())
        one = np.diag(rng.uniform(-1.2, 0.6, n)) + hops + hops.conj().T
        dot = cls(one, np.triu(rng.uniform(0.5, 3 if n < 3 else 1, (n, n)), 1) * interacting)
        if kind == "driven":
            dot.kick, dot.frequency = np.array([[0.8, 0.3], [0.3, -0.2]]), rng.uniform(1, 5)
        dot.pair = (kind == "paired") * rng.uniform(0.3, 0.7) * np.exp(1j * rng.normal())
        return dot

    @property
    def names(self):
        return NAMES[: len(self.one)]

    def quenched(self):
        """Another one, which is not driven, for the run before."""
        return replace(self, one=self.one + 0.7 * np.eye(len(self.one)), kick=None)

    def shaken(self):
        return self if self.kick is not None else replace(self, kick=0.8 * np.eye(len(self.one)))

    def levels(self, t):
        return self.one + (0 if self.kick is None else np.cos(self.frequency * t) * self.kick)

    def hamiltonian(self, t):
        d = np.array([x.toarray() for x in annihilators(len(self.one))])
        n = np.einsum("fji,fjk->fik", d, d)
        pairing = self.pair * d[0].T @ d[-1].T
        own = np.einsum("fg,fji,gjk->ik", self.levels(t), d, d) + pairing + pairing.conj().T
        return own + np.einsum("fg,fij,gjk->ik", self.U, n, n)

    def jumps(self):
        """As (operator, is odd)."""
        d = [x.toarray() for x in annihilators(len(self.one))]
        operators = (d[0], True), (d[0].T, True), (d[-1].T @ d[-1], False)
        return [(np.sqrt(rate) * x, odd) for rate, (x, odd) in zip(self.rates, operators) if rate]

    def impurity(self):
        driven = self.kick is not None
        return qif.Impurity(
            self.names, (lambda m, t: self.hamiltonian(t)) if driven else self.hamiltonian(0)
        ).with_jumps([x for x, _ in self.jumps()])


@dataclass
class Side:
    """One lead. Channel c is a band of strength `gammas[c]` on the mode `rows[c] . d`.

    The band is "levels" at `energies`, a "box", a "lorentzian" or "wide". Without a `beta` it is
    filled evenly, to `mu`.
    """

    form: str
    band: str
    rows: np.ndarray
    gammas: np.ndarray
    width: float
    beta: float | None
    mu: float
    energies: np.ndarray = field(default_factory=lambda: np.zeros(1))
    axis: np.ndarray | None = None
    gap: complex = 0.0
    dynes: float = 0.0
    coupling: object = 1.0
    shift: object = 0.0

    def still(self):
        return replace(self, coupling=1.0, shift=0.0) if callable(self.shift) else self

    def drives(self, t):
        return value(self.coupling, t), value(self.shift, t)

    def amplitude(self, gamma):
        """Of each discrete level."""
        return np.sqrt(gamma / 2 / len(self.energies))

    def _band(self, gamma):
        if self.band == "levels":
            return qif.Levels(self.energies, self.amplitude(gamma) + 0 * self.energies)
        if self.band == "wide":
            return qif.WideBand(gamma)
        return (qif.FlatBand if self.band == "box" else qif.Lorentzian)(gamma, self.width)

    def _on_two_times(self, band, flavours):
        times, energies, amplitudes = (
            np.linspace(0, 2, 81),
            self.energies,
            self.amplitude(self.gammas[0]),
        )
        if self.band != "levels":
            energies, amplitudes = free.levels(band, np.linspace(-self.width, self.width, 9))
        waves, filled = (
            amplitudes * np.exp(-1j * np.outer(times, energies)),
            free.fermi(energies, self.beta, self.mu),
        )
        parts = (waves * x @ waves.conj().T for x in (-1j * (1 - filled), 1j * filled))
        return qif.TwoTimeLead(times, *parts, flavours=flavours)

    def lead(self, names):
        bands, served = list(map(self._band, self.gammas)), np.flatnonzero(self.rows.any(axis=0))
        if self.form == "two-time":
            return self._on_two_times(bands[0], [names[f] for f in served])
        band, options = bands[0], {"flavours": [names[f] for f in served]}
        filling = {"beta": self.beta, "mu": self.mu}
        if self.beta is None:
            filling = {"occupation": lambda w: self.mu + 0 * w}
        if self.form == "unlike":
            band = dict(zip(options["flavours"], bands))
        elif self.form == "shared":
            options = {"couples_to": [{names[f]: row[f] for f in served} for row in self.rows]}
        elif self.form == "tilted":
            band = qif.Ferromagnet(bands[0], bands[-1], axis=self.axis)
        elif self.form == "superconducting":
            order = {"phase": np.angle(self.gap), "dynes": self.dynes}
            band, filling = qif.Superconductor(band, abs(self.gap), **order), {"beta": self.beta}
        return qif.Lead(band, coupling=self.coupling, shift=self.shift, **filling, **options)


def random_sides(
    rng,
    kind,
    flavours,
    band,
    *,
    thermal=True,
    betas=(0.5, 3),
    at_rest=False,
    commuting=False,
    rate=None,
):
    """Two leads. Those `at_rest` are in equilibrium; `commuting` ones hang on one set of modes.

    `rate` is the frequency of every drive, if they must share one.
    """
    served = {3: ([0, 1], [1, 2]), 4: ([0, 1], [2, 3])}.get(flavours, [list(range(flavours))] * 2)
    served = served[:1] * 2 if kind == "junction" else served
    width, beta, sides = rng.uniform(3, 5), rng.uniform(*betas), []
    for k, own in enumerate(served):
        mu = 0.0 if at_rest else rng.uniform(0.3, 0.9) * (-1) ** k
        gammas = np.full(len(own), rng.uniform(0.6, 1.2))
        filling = (beta, mu) if thermal else (None, 0.5 + mu / 2)
        count = {1: 3, 2: 2 - k}.get(flavours, 1)
        side = Side("plain", band, np.eye(flavours, dtype=complex)[own], gammas, width, *filling)
        sides.append(replace(side, energies=rng.uniform(-1.5, 1.5, count)))
    left, right = sides
    if kind == "unlike":
        for side in sides:
            side.form, side.width = "unlike", rng.uniform(2, 6)
            side.gammas = rng.uniform(0.4, 1.4, len(side.gammas))
        left.beta = left.beta and left.beta * (1 if at_rest else rng.uniform(0.5, 1))
    elif kind == "shared":
        row = rng.uniform(0.5, 1, len(left.rows)) * np.exp(2j * rng.normal(size=len(left.rows)))
        left.form, left.rows, left.gammas = "shared", (row @ left.rows)[None], left.gammas[:1]
        if not commuting:
            right.form, right.gammas = "unlike", right.gammas * np.linspace(1, 0.6, len(right.rows))
    elif kind == "tilted":
        axis = rng.normal(size=3)
        for side in sides:
            side.form, side.axis = "tilted", axis
            if flavours > 1:
                spinors = np.linalg.eigh(-np.tensordot(axis, PAULI, 1))[1]
                side.rows, side.gammas = spinors.conj().T @ side.rows, side.gammas * [1.3, 0.5]
            axis = axis * rng.choice([-1, 1]) if commuting else rng.normal(size=3)
    elif kind == "superconducting":
        right.form, right.mu, right.energies = kind, 0.0, np.zeros(1)
        right.gap = rng.uniform(0.6, 1.2) * np.exp(1j * rng.normal())
        right.dynes = rng.uniform(0.1, 0.4) * (band == "lorentzian")
        right.shift = rng.choice([0, 0.4]) * (band != "lorentzian")
        left.mu *= not commuting
    elif kind == "junction":
        gap, dynes = rng.uniform(0.6, 1.2), rng.uniform(0.1, 0.4) * (band == "lorentzian")
        for side in sides:
            side.form, side.mu, side.energies = "superconducting", 0.0, np.zeros(1)
            side.gap, side.dynes = gap * np.exp(1j * rng.normal()), dynes
    elif kind == "driven":
        frequency, size = rate or rng.uniform(1, 4), rng.uniform(0.3, 1)
        left.coupling = lambda t: 1 + 0.4 * np.sin(frequency * t) * np.exp(0.5j)
        left.shift = lambda t: size * np.cos((rate or 1.3) * t) + 0.3 * bool(rate)
    elif kind == "two-time":
        left.form = kind
    elif kind == "very weak":
        right.gammas = right.gammas * 1e-6
    return sides
