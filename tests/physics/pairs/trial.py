"""One case, solved by the package and by its oracle."""

import tempfile
import warnings
from dataclasses import astuple, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import quimb_if as qif
from tests.physics import free
from tests.physics.exact import annihilators
from tests.physics.pairs import gaussian
from tests.physics.pairs.cases import AT_REST, MEANS, STILL
from tests.physics.pairs.many_body import ManyBody
from tests.physics.pairs.model import FLAVOURS, Dot, random_sides

BEFORE, MIDDLE, LATE, END = 0.6, 0.6, 0.9, 1.2  # the first run's end, and times of the second
RATE = 2.5  # of every drive of a periodic state
PERIOD = 2 * np.pi / RATE
FREQUENCIES = np.array([-1.1, 0.2, 1.4])
FLOWS = {"current": "particles", "energy": "energy", "heat": "heat"}


class Outcome(NamedTuple):
    true_error: float
    error: float
    warned: bool  # that the tolerance was not met


def channel(kind, dot):
    n = dot.n("up")
    return {
        "measured": lambda: qif.Channel.measure(n),
        "reset": lambda: qif.Channel.reset(dot, "up"),
        "lossy": lambda: qif.Channel.lindblad([dot.d("up")], 0.5),
        "selected": lambda: qif.Channel.kraus([0.3 + 0.5 * n]),
    }[kind]()


def reloaded(thing):
    with tempfile.TemporaryDirectory() as folder:
        qif.save(thing, path := Path(folder) / "thing.npz")
        return qif.load(path)


class Trial:
    precision = 1e-6  # the oracle's own error, as a share of the value

    def __init__(self, case):
        self.case, rng, flavours = case, np.random.default_rng(case.seed), FLAVOURS[case.impurity]
        band = {"levels": "levels", "free": "lorentzian" if case.is_steady else "box"}.get(
            case.oracle, "lorentzian"
        )
        commuting = case.oracle == "relations" or rng.random() < (0.8 if case.is_steady else 0.3)
        if case.lead == "superconducting" and case.output in (
            "noise",
            "noise spectrum",
            "conductance",
        ):
            commuting = False  # merged with the superconductor, the normal lead is refused
        is_turned = case.lead in ("shared", "tilted", "superconducting") and not commuting
        is_turned |= case.lead == "two-time"  # it merges with nothing either
        is_costly = flavours > 2 or is_turned
        self.dot = Dot.random(rng, case.impurity, case.oracle != "free")
        is_periodic = case.start == "periodic" or case.output in MEANS
        self.dot.frequency = RATE if is_periodic else self.dot.frequency
        if case.channel == "jumps":
            self.dot.rates = tuple(rng.uniform(0.1, 0.5, 3) * [1, 0.5, case.oracle != "free"])
        if (
            is_periodic
            and case.oracle == "damped"
            and case.output in MEANS
            and case.lead != "driven"
        ):
            self.dot = self.dot.shaken()
        self.sides = random_sides(
            rng,
            case.lead,
            flavours,
            band,
            thermal=case.oracle != "damped" or bool(case.refusal),
            betas=(0.4, 1) if is_costly else (0.5, 6),
            at_rest=case.output == "linear response"
            or (case.oracle, case.output) == ("relations", "lesser"),
            commuting=commuting,
            rate=RATE if is_periodic else None,
        )
        self.tol = (
            1e-2
            if is_costly and (case.is_steady or case.oracle == "free")
            else 3e-3
            if is_costly
            else 1e-3
        )
        self.own = {"tol": 3 * self.tol, "return_error": True}
        self.lead = int(case.lead == "very weak" and case.output != "bias sweep")
        self.occupations, self.is_plain_before = np.arange(flavours) % 2 == 0, rng.random() < 0.3
        self.rho = np.diag(np.eye(2**flavours)[self.occupations @ 2 ** np.arange(flavours)])
        # Free fermions know their steady state, but not what follows a quench from it.
        stays = case.oracle == "free" and case.is_steady
        self.first_dot = self.dot if stays else self.dot.quenched()
        if case.start == "periodic" and not stays:
            self.first_dot = self.first_dot.shaken()
        self.first_sides = [x.still() for x in self.sides] if case.start == "steady" else self.sides

    def model(self, dot, sides):
        return dot.impurity(), [side.lead(dot.names) for side in sides]

    def oracle(self, dot, sides):
        return ManyBody(dot, sides, self.rho)

    def run(self):
        if self.case.refusal:
            with pytest.raises((TypeError, ValueError), match=self.case.refusal):
                self.found()
            return None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qif.ConvergenceWarning)
            value, error = self.found()
        truth = np.asarray(getattr(self, f"by_{self.case.oracle}")())
        warned = any("not reached" in str(x.message) for x in caught)
        value, error = np.reshape(value, truth.shape), error + self.precision * abs(truth).max()
        if self.case.output == "linear response":  # its three numbers have different units
            worst = (abs(value - truth) / error).argmax()
            value, truth, error = value[worst], truth[worst], error[worst]
        return Outcome(abs(value - truth).max(), np.max(error), warned)

    def found(self):
        """The package's value and error."""
        if self.case.output in MEANS:
            return self._on_average()
        return self._at_rest() if self.case.output in AT_REST else self._in_time()

    def _start(self):
        start, (dot, leads) = self.case.start, self.model(self.first_dot, self.first_sides)
        if start in ("product", "steady"):
            return self.rho if start == "product" else qif.steady_state(dot, leads, tol=self.tol)
        if start == "periodic":
            return qif.periodic_state(dot, leads, period=PERIOD, tol=self.tol)
        options = {"tol": self.tol}
        if self.is_plain_before and self.case.lead != "driven":
            options = {"dt": 0.1, "max_bond": 8}
        channels = [(channel("selected", dot), BEFORE / 2)] * (start == "selected")
        first = qif.evolve(
            dot, leads, initial=self.rho, times=[BEFORE], channels=channels, **options
        )
        return reloaded(first) if start == "loaded" else first

    def _in_time(self):
        case, (dot, leads) = self.case, self.model(self.dot, self.sides)
        options = {"initial": self._start(), "tol": self.tol}
        if case.channel not in STILL:
            options["channels"] = [(channel(case.channel, dot), MIDDLE)]
        if case.output == "correlator":
            found = qif.correlator(
                dot, leads, [(dot.ddag("up"), END), (dot.d("up"), LATE)], **options
            )
            return found, found.error
        if case.output == "many times":
            product = [(dot.ddag("up"), [END, LATE]), (dot.d("up"), LATE)]
            return (found := qif.correlator(dot, leads, product, **options))[0], found.error
        if case.output == "two times":
            found = qif.green_functions(dot, leads, "up", times=[LATE, END], **options)
            return -1j * found.lesser[0, 1], found.error
        result = qif.evolve(dot, leads, times=[END], **options)
        if case.output == "rho":
            return result.rho, result.error
        method = {"energy": "energy_current", "heat": "heat_current"}.get(case.output, case.output)
        return getattr(result, method)(self.lead, **self.own)

    def _on_average(self):
        state = qif.periodic_state(*self.model(self.dot, self.sides), period=PERIOD, tol=self.tol)
        state = reloaded(state) if self.case.start == "loaded" else state
        if self.case.output == "mean spectrum":
            return state.spectral_function(FREQUENCIES, "up", **self.own)
        method = (
            state.mean_current if self.case.output == "mean current" else state.mean_heat_current
        )
        return method(self.lead, **self.own)

    @property
    def pair(self):
        """The one-particle matrices of a susceptibility. Neither is Hermitian."""
        a, b = np.zeros((2, *self.dot.one.shape), complex)
        a[0, 0], a[-1, 0], b[0, 0], b[0, -1] = 1, 0.5j, 0.7, 1
        return a, b

    @property
    def operators(self):
        d = np.array([x.toarray() for x in annihilators(len(self.dot.one))])
        return [np.einsum("fg,fji,gjk->ik", x, d, d) for x in self.pair]

    def _at_rest(self):
        if self.case.output == "bias sweep":
            found = qif.bias_sweep(*self.model(self.dot, self.sides), [0.0], tol=3 * self.tol)
            found = reloaded(found) if self.case.start == "loaded" else found
            return found.conductance, found.conductance_error
        state = qif.steady_state(*self.model(self.dot, self.sides), tol=self.tol)
        self.state = state = reloaded(state) if self.case.start == "loaded" else state
        output = self.case.output.removeprefix("steady ")
        if output == "rho":
            return state.rho, state.error
        if output in ("green", "lesser"):
            return getattr(state, output)(FREQUENCIES, "up", **self.own)
        if output == "susceptibility":
            return state.susceptibility(FREQUENCIES, *self.operators, **self.own)
        if output in ("noise spectrum", "cross noise"):
            other = {"other": 1 - self.lead} if output == "cross noise" else {}
            return state.noise(self.lead, omega=FREQUENCIES, **other, **self.own)
        if output == "linear response":
            return tuple(np.array(astuple(x)) for x in state.linear_response(**self.own))
        return getattr(state, output.replace("heat", "heat_current"))(self.lead, **self.own)

    def by_levels(self):
        case, k = self.case, self.lead
        if case.output in AT_REST:
            (exact := self.oracle(self.dot, self.sides)).settle()
            return {
                "steady rho": lambda: exact.reduced(exact.rho),
                "steady current": lambda: exact.flow(k, 0.0, exact.rho),
                "green": lambda: list(map(exact.green, FREQUENCIES)),
                "lesser": lambda: list(map(exact.lesser, FREQUENCIES)),
                "noise": lambda: exact.noise(k),
                "noise spectrum": lambda: [exact.noise(k, w) for w in FREQUENCIES],
                "cross noise": lambda: [exact.noise(k, w, 1 - k) for w in FREQUENCIES],
                "susceptibility": lambda: [
                    exact.susceptibility(w, *self.operators) for w in FREQUENCIES
                ],
            }[case.output]()
        if case.output in MEANS:
            (exact := self.oracle(self.dot, self.sides)).cycle(PERIOD)
            if case.output == "mean current":
                return exact.mean_flow(k, PERIOD)
            return exact.mean_spectrum(FREQUENCIES, PERIOD)
        exact = self.oracle(self.first_dot, self.first_sides)
        if case.start == "steady":
            exact.settle()
        elif case.start == "periodic":
            exact.cycle(PERIOD)
        elif case.start != "product":
            rho = exact.advanced(exact.rho, 0, BEFORE / 2)
            rho = exact.channel("selected", rho) if case.start == "selected" else rho
            exact.rho, exact.elapsed = exact.advanced(rho / rho.trace(), BEFORE / 2, BEFORE), BEFORE
        exact.dot, exact.sides = self.dot, self.sides
        counted = k if case.output == "cumulants" else None
        states = [exact.rho, *[0 * exact.rho] * 2 * (counted is not None)]
        states = exact.advanced(states, 0, MIDDLE, counted=counted)
        if case.channel not in STILL:
            states = [exact.channel(case.channel, x) for x in states]
        if case.output in ("correlator", "two times", "many times"):
            kicked = exact.on_ket(exact.d[0], exact.advanced(states[0], MIDDLE, LATE))
            return exact.on_ket(exact.d[0].T, exact.advanced(kicked, LATE, END, odd=True)).trace()
        states = exact.advanced(states, MIDDLE, END, counted=counted)
        rho, *moments = states / states[0].trace()
        if moments:
            return np.real([moments[0].trace(), moments[1].trace() - moments[0].trace() ** 2])
        return (
            exact.reduced(rho)
            if case.output == "rho"
            else exact.flow(k, END, rho, FLOWS[case.output])
        )

    by_damped = by_levels

    def by_free(self):
        case, k = self.case, self.lead
        if case.output == "mean heat" and "driven" in (case.lead, case.impurity):
            times = PERIOD * np.linspace(11, 12, 33)[1:]
            dot, leads = self.model(self.dot, self.sides)
            run = qif.evolve(dot, leads, initial=self.rho, times=times, tol=self.tol / 3)
            return run.heat_current(k, tol=self.tol).mean()
        if case.is_steady:
            return self._free_at_rest(case.output.removeprefix("steady ").removeprefix("mean "))
        exact = gaussian.InTime(self.first_dot, self.sides, 1.0 * self.occupations)
        if case.start != "product":
            exact.filled, exact.elapsed = exact.state(exact.propagator(BEFORE)), BEFORE
        exact.dot = self.dot
        u = exact.propagator(END)
        if case.output in ("correlator", "two times", "many times"):
            return exact.propagator(LATE)[0] @ exact.filled @ u[0].conj()
        if case.output == "rho":
            return gaussian.density_matrix(exact.state(u)[np.ix_(exact.own, exact.own)])
        if case.output == "cumulants":
            return exact.cumulants(k, u)
        return exact.flow(k, END, exact.state(u), FLOWS[case.output])

    def _free_at_rest(self, output):
        exact, k = gaussian.AtRest(self.dot, self.sides), self.lead
        if output in ("green", "lesser"):
            green, filled = exact.greens(FREQUENCIES)
            return (green if output == "green" else 1j * filled)[:, 0, 0]
        if output == "spectrum":
            return -exact.greens(FREQUENCIES)[0][:, 0, 0].imag / np.pi
        if output == "susceptibility":
            return [exact.susceptibility(w, *self.pair) for w in FREQUENCIES]
        if output in ("noise spectrum", "cross noise"):
            return [exact.noise(k, w, 1 - k if output == "cross noise" else k) for w in FREQUENCIES]
        if self.case.lead == "junction" and output != "rho":
            return exact.paired_flow(k, FLOWS[output])
        if output in ("conductance", "linear response", "bias sweep"):
            return self._by_differences(
                lambda sides, k: [
                    gaussian.AtRest(self.dot, sides).counted(k, x)[0] for x in ("particles", "heat")
                ],
                1e-3,
            )
        if output == "rho":
            return exact.rho()
        return exact.counted(k)[1] if output == "noise" else exact.counted(k, FLOWS[output])[0]

    def _by_differences(self, flows, step):
        """`flows` gives the particle and the heat current of a lead. By Onsager's relation, the
        thermopower is the heat that the bias drives, over the current and the temperature."""
        shares, beta = (1, 0) if self.sides[1].gap else (0.5, -0.5), self.sides[0].beta

        def slope(moved, k, step=step):
            ends = (
                [moved(side, s * x) for side, s in zip(self.sides, shares)] for x in (step, -step)
            )
            return np.subtract(*(flows(sides, k) for sides in ends)) / (2 * step)

        if self.case.output != "linear response":
            return slope(lambda side, x: replace(side, mu=side.mu + x), self.lead)[0]
        by_bias = slope(lambda side, x: replace(side, mu=side.mu + x), 0)
        # T moves by as much as mu does.
        by_heat = beta * slope(lambda side, x: replace(side, beta=beta / (1 + x)), 0, beta * step)
        # A dot that makes pairs is a third terminal. The package's own heat currents move by more
        # with the bond than a difference in the bias can bear.
        is_rough = self.case.oracle == "relations"
        thermopower = (
            by_heat[0] if self.dot.pair or any(self.dot.rates) or is_rough else beta * by_bias[1]
        ) / by_bias[0]
        return [by_bias[0], thermopower, by_heat[1] - by_bias[1] * thermopower]

    def finely(self, sides):
        """A run on a large bond of the leads."""
        state = qif.steady_state(*self.model(self.dot, sides), max_bond=512)
        return state, state._currents

    def by_relations(self):
        """Differences of currents, and the fluctuation-dissipation theorem, all on a large bond."""
        if self.case.output == "lesser":
            state, _ = self.finely(self.sides)
            filling = free.fermi(FREQUENCIES, self.sides[0].beta, 0.0)
            return 2j * np.pi * filling * state.spectral_function(FREQUENCIES, "up")

        def flows(sides, k):
            return self.finely(sides)[1][[0, 2], k].sum(axis=-1)

        # Each current has its own fit, whose noise a short step would magnify. So the steps are
        # long, and two of them remove the error of second order.
        step = 0.12 / max(1, self.sides[0].beta / 2)
        short, long = (np.array(self._by_differences(flows, k * step)) for k in (1, 2))
        return (4 * short - long) / 3
