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
from tests.physics.pairs import gaussian
from tests.physics.pairs.cases import AT_REST
from tests.physics.pairs.many_body import ManyBody
from tests.physics.pairs.model import FLAVOURS, Dot, random_sides

BEFORE, MIDDLE, LATE, END = 0.6, 0.6, 0.9, 1.2  # the first run's end, and times of the second
FREQUENCIES = np.array([-1.1, 0.2, 1.4])
FLOWS = {"current": "particles", "energy": "energy", "heat": "heat"}
_TRUTH = 1e-6  # the oracles' own error, as a share of the value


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
    def __init__(self, case):
        self.case, rng, flavours = case, np.random.default_rng(case.seed), FLAVOURS[case.impurity]
        band = {"levels": "levels", "free": "lorentzian" if case.is_steady else "box"}.get(
            case.oracle, "lorentzian"
        )
        commuting = case.oracle == "relations" or rng.random() < (0.8 if case.is_steady else 0.3)
        if case.lead == "superconducting" and case.output in ("noise", "conductance"):
            commuting = False  # merged with the superconductor, the normal lead is refused
        is_turned = case.lead in ("shared", "tilted", "superconducting") and not commuting
        is_costly = flavours > 2 or is_turned
        self.dot = Dot.random(rng, case.impurity, case.oracle != "free")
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
        )
        self.tol = (
            1e-2
            if is_costly and (case.is_steady or case.oracle == "free")
            else 3e-3
            if is_costly
            else 1e-3
        )
        self.own = {"tol": 3 * self.tol, "return_error": True}
        self.lead = int(case.lead == "very weak")
        self.occupations, self.is_plain_before = np.arange(flavours) % 2 == 0, rng.random() < 0.3
        self.rho = np.diag(np.eye(2**flavours)[self.occupations @ 2 ** np.arange(flavours)])
        # Free fermions know their steady state, but not what follows a quench from it.
        stays = case.oracle == "free" and case.is_steady
        self.first_dot = self.dot if stays else self.dot.quenched()
        self.first_sides = [x.still() for x in self.sides] if case.start == "steady" else self.sides

    def model(self, dot, sides):
        return dot.impurity(), [side.lead(dot.names) for side in sides]

    def run(self):
        if self.case.refusal:
            with pytest.raises((TypeError, ValueError), match=self.case.refusal):
                self.found()
            return None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qif.ConvergenceWarning)
            value, error = self.found()
        truth = np.asarray(getattr(self, f"by_{self.case.oracle}")())
        warned = any(
            "not reached" in str(x.message) or "infinite" in str(x.message) for x in caught
        )
        value, error = np.reshape(value, truth.shape), error + _TRUTH * abs(truth).max()
        if self.case.output == "linear response":  # its three numbers have different units
            worst = (abs(value - truth) / error).argmax()
            value, truth, error = value[worst], truth[worst], error[worst]
        return Outcome(abs(value - truth).max(), np.max(error), warned)

    def found(self):
        """The package's value and error."""
        return self._at_rest() if self.case.output in AT_REST else self._in_time()

    def _start(self):
        start, (dot, leads) = self.case.start, self.model(self.first_dot, self.first_sides)
        if start in ("product", "steady"):
            return self.rho if start == "product" else qif.steady_state(dot, leads, tol=self.tol)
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
        if case.channel != "none":
            options["channels"] = [(channel(case.channel, dot), MIDDLE)]
        if case.output == "correlator":
            found = qif.correlator(
                dot, leads, [(dot.ddag("up"), END), (dot.d("up"), LATE)], **options
            )
            return found, found.error
        if case.output == "two times":
            found = qif.green_functions(dot, leads, "up", times=[LATE, END], **options)
            return -1j * found.lesser[0, 1], found.error
        result = qif.evolve(dot, leads, times=[END], **options)
        if case.output == "rho":
            return result.rho, result.error
        method = {"energy": "energy_current", "heat": "heat_current"}.get(case.output, case.output)
        return getattr(result, method)(self.lead, **self.own)

    def _at_rest(self):
        state = qif.steady_state(*self.model(self.dot, self.sides), tol=self.tol)
        self.state = state = reloaded(state) if self.case.start == "loaded" else state
        output = self.case.output.removeprefix("steady ")
        if output == "rho":
            return state.rho, state.error
        if output in ("green", "lesser"):
            return getattr(state, output)(FREQUENCIES, "up", **self.own)
        if output == "linear response":
            return tuple(np.array(astuple(x)) for x in state.linear_response(**self.own))
        return getattr(state, output.replace("heat", "heat_current"))(self.lead, **self.own)

    def by_levels(self):
        case, k = self.case, self.lead
        if case.output in AT_REST:
            (exact := ManyBody(self.dot, self.sides, self.rho)).settle()
            return {
                "steady rho": lambda: exact.reduced(exact.rho),
                "steady current": lambda: exact.flow(k, 0.0, exact.rho),
                "green": lambda: list(map(exact.green, FREQUENCIES)),
                "lesser": lambda: list(map(exact.lesser, FREQUENCIES)),
                "noise": lambda: exact.noise(k),
            }[case.output]()
        exact = ManyBody(self.first_dot, self.first_sides, self.rho)
        if case.start == "steady":
            exact.settle()
        elif case.start != "product":
            rho = exact.advanced(exact.rho, 0, BEFORE / 2)
            rho = exact.channel("selected", rho) if case.start == "selected" else rho
            exact.rho, exact.elapsed = exact.advanced(rho / rho.trace(), BEFORE / 2, BEFORE), BEFORE
        exact.dot, exact.sides = self.dot, self.sides
        counted = k if case.output == "cumulants" else None
        states = [exact.rho, *[0 * exact.rho] * 2 * (counted is not None)]
        states = exact.advanced(states, 0, MIDDLE, counted=counted)
        if case.channel != "none":
            states = [exact.channel(case.channel, x) for x in states]
        if case.output in ("correlator", "two times"):
            kicked = exact.d[0] @ exact.advanced(states[0], MIDDLE, LATE)
            return (exact.d[0].T @ exact.advanced(kicked, LATE, END, odd=True)).trace()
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
        if case.is_steady:
            return self._free_at_rest(case.output.removeprefix("steady "))
        exact = gaussian.InTime(self.first_dot, self.sides, 1.0 * self.occupations)
        if case.start != "product":
            exact.filled, exact.elapsed = exact.state(exact.propagator(BEFORE)), BEFORE
        exact.dot = self.dot
        u = exact.propagator(END)
        if case.output in ("correlator", "two times"):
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
        if output in ("conductance", "linear response"):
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

        def slope(moved, k):
            ends = (
                [moved(side, s * x) for side, s in zip(self.sides, shares)] for x in (step, -step)
            )
            return np.subtract(*(flows(sides, k) for sides in ends)) / (2 * step)

        if self.case.output == "conductance":
            return slope(lambda side, x: replace(side, mu=side.mu + x), self.lead)[0]
        by_bias = slope(lambda side, x: replace(side, mu=side.mu + x), 0)
        by_heat = beta * slope(lambda side, x: replace(side, beta=beta / (1 + x)), 0)
        # A dot that makes pairs is a third terminal. The package's own heat currents move by more
        # with the bond than a difference in the bias can bear.
        is_rough = self.case.oracle == "relations"
        thermopower = (by_heat[0] if self.dot.pair or is_rough else beta * by_bias[1]) / by_bias[0]
        return [by_bias[0], thermopower, by_heat[1] - by_bias[1] * thermopower]

    def by_relations(self):
        """Differences of currents, and the fluctuation-dissipation theorem, all on a large bond."""
        if self.case.output == "lesser":
            state = qif.steady_state(*self.model(self.dot, self.sides), max_bond=512)
            filling = free.fermi(FREQUENCIES, self.sides[0].beta, 0.0)
            return 2j * np.pi * filling * state.spectral_function(FREQUENCIES, "up")

        def flows(sides, k):
            state = qif.steady_state(*self.model(self.dot, sides), max_bond=512)
            return [state.current(k), state._currents[2, k].sum()]

        # Each current has its own fit, whose noise a short step would magnify. So the steps are
        # long, and two of them remove the error of second order.
        step = 0.12 / max(1, self.sides[0].beta / 2)
        short, long = (np.array(self._by_differences(flows, k * step)) for k in (1, 2))
        return (4 * short - long) / 3
