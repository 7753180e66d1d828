"""One small object of every kind that can be saved, and the numbers that each must give.

`python -m tests.stored_examples` writes the fixtures of a new format version. Those of a
released version are never written again.
"""

import json

import numpy as np

import quimb_if as qif
from quimb_if.common.convergence import held_notes
from quimb_if.storage.schema import VERSION
from tests import helpers as h

DOT = qif.AndersonImpurity(U=3, eps=-1)
LEADS = [
    qif.Lead(qif.FlatBand(0.5, 6, 0.2), beta=np.inf, mu=0.5),
    qif.Lead(qif.Tabulated([-6, 0, 6], [0.2, 0.6, 0.1]), beta=2, mu=-0.5),
]
TURNED = [
    qif.Lead(qif.Ferromagnet(qif.Lorentzian(1, 5), qif.Lorentzian(0.3, 5), axis=(1, 0, 1)), beta=2),
    qif.Lead(qif.Superconductor(qif.Levels([0.0], [0.5]), gap=1, phase=0.3), beta=2, shift=0.4),
    qif.Lead(qif.Levels([0.2], [0.3]), beta=1, couples_to=[{"up": 1, "down": 2j}]),
]
WIDE = [qif.Lead(qif.WideBand(0.5), beta=2, mu=mu) for mu in (0.5, -0.5)]
JUNCTION = [
    qif.Lead(qif.Superconductor(qif.Levels([0.0], [0.5]), gap=1, phase=x), beta=2) for x in (0, 1)
]
SHAKEN = [qif.Lead(h.WARM.band, beta=2, shift=lambda t: 0.3 + np.cos(2 * np.pi * t))]
WAVE = 0.3 * np.exp(0.1j * np.subtract.outer(np.arange(7), np.arange(7)))
GIVEN = qif.TwoTimeLead(0.1 * np.arange(7), -1j * WAVE, 0.5j * WAVE.T)
LOSSY = DOT.with_jumps([0.5 * h.UP])
OMEGA = np.pi / 2 * np.arange(1, 40, 2)
FITTED = qif.Lead(qif.Matsubara(OMEGA, 0.2 / (1j * OMEGA + 1j)), beta=2)
TAU = np.linspace(0, 2, 21)
IN_TIME = qif.Lead(qif.Matsubara.from_tau(TAU, -0.1 * np.exp(-TAU) - 0.1 * np.exp(TAU - 2)), beta=2)
VIBRATING = qif.AndersonHolstein(0, 1.5, 0.2, eps=0.2, levels=4, spin=False)
DAMPED = VIBRATING.with_jumps([0.4 * VIBRATING.b("b")])
PHONONS = qif.BosonBath(qif.Ohmic(0.05, 3, s=2), beta=2, couples_to=VIBRATING.n())
DRUDE = qif.BosonBath(qif.Drude(0.1, 1), beta=2, couples_to=DOT.sx())

CHAIN = qif.DotChain(5, V=1.0)
ON_CHAIN = [qif.Lead(h.WARM.band, beta=2.0, flavours=["0"])]


def inputs():
    """Impurities with their leads, among which is every kind of band, lead, bath and model."""
    steps, occupation = np.linspace(0.2, 0.5, 4), lambda w: 0.3 + 0.4 * (w < 0)
    bands = [qif.Semicircle(0.3, 5, 0.2), qif.Chain(2, 0.5), qif.Chain(1, 0.4, 2)]
    bands += [qif.Band(lambda w: 0.3 - 0.01 * w**2, (-4, 5)), qif.Levels([0.2], [0.3j])]
    own = qif.Impurity(["a", "b"], lambda m: m.n("a") @ m.n("b") + m.n("c"), bosons={"c": 2})
    dots = qif.DoubleDot(hopping=0.5, V=steps, spin=False)
    return {
        "model_anderson": [LOSSY, *LEADS, DRUDE],
        "model_ordered": [qif.AndersonImpurity(U=steps, field=0.2), *TURNED],
        "model_bands": [qif.ResonantLevel(0.3), *(qif.Lead(x, beta=1, mu=0.1) for x in bands)],
        "model_holstein": [DAMPED, PHONONS, qif.Lead(h.WARM.band, occupation=occupation)],
        "model_dots": [dots, qif.Lead({"a": bands[0], "b": bands[1]}, beta=1, shift=steps)],
        "model_own": [own, qif.Lead(bands[0], beta=1, flavours=["b"], coupling=0.5j), GIVEN],
        "model_fitted": [qif.Kanamori(2, 0.3, orbitals=1, eps={"a": -1}), FITTED, IN_TIME],
    }


def examples():
    driven = qif.Lead(qif.Chain(3, 0.8), beta=1, shift=np.sin)
    others = [
        qif.Lead(qif.Levels([0.2], [0.3j]), occupation=lambda w: 0.4),
        qif.Lead(qif.Semicircle(0.3, 5), beta=0),
        qif.Lead(qif.Band(lambda w: 0.2, (4, 5)), beta=1),
    ]
    modes, changed = (qif.influence_functional(x, 0.1, 4, max_bond=8) for x in (h.BIASED, h.WARM))
    changed.left_canonize()
    options = {"initial": "up", "t_max": 0.4, "dt": 0.1, "max_bond": 8, "horizon": 1}
    channels = [(qif.Channel.measure(DOT.sx()), 0.2)]
    bosons = qif.influence_functional(DRUDE, 0.1, 4, max_bond=8)
    with held_notes():
        fitted = qif.influence_functional(IN_TIME, 0.1, 4, max_bond=8)
    measured = {"initial": "d", "channels": [(qif.Channel.measure(DAMPED.n()), 0.2)]}
    return {
        "bosons": bosons,
        "compressed_bosons": qif.compress(bosons, 4),
        "vibrating_result": qif.evolve(DAMPED, [PHONONS, h.WARM], **options | measured),
        "vibrating_state": qif.steady_state(DAMPED, [PHONONS, h.WARM], tol=0.05, max_bond=32),
        "vibrating_equilibrium": qif.equilibrium(VIBRATING, [PHONONS, h.WARM], tol=0.05),
        "modes": modes,
        "driven": qif.influence_functional([driven, *others], 0.1, 4, max_bond=8),
        "fishman_white": qif.influence_functional(
            h.WARM, 0.1, 4, max_bond=8, method="fishman-white"
        ),
        "changed": changed,
        "result": qif.evolve(DOT, LEADS, channels=channels, **options),
        "compressed_result": qif.evolve(DOT, LEADS, merge=False, max_state_bond=8, **options),
        "steady_state": qif.steady_state(DOT, h.BIASED, max_bond=8),
        "magnet": qif.influence_functional(TURNED[0], 0.1, 4, max_bond=8, flavour="up"),
        "turned_result": qif.evolve(DOT, TURNED, **options),
        "controlled_state": qif.steady_state(DOT, h.BIASED, tol=1e-2, max_bond=32),
        "equilibrium": qif.equilibrium(DOT, [FITTED, TURNED[0]], tol=1e-1, max_bond=64),
        "equilibrium_in_time": qif.equilibrium(DOT, [IN_TIME], tol=1e-1, max_bond=64),
        "fitted_modes": fitted,
        "junction": qif.evolve(LOSSY, JUNCTION, **options),
        "periodic_state": qif.periodic_state(LOSSY, SHAKEN, period=1, dt=0.1, max_bond=8),
        "two_time_result": qif.evolve(LOSSY, [GIVEN], **options),
        "bias_sweep": qif.bias_sweep(qif.ResonantLevel(), h.BIASED, [0.5], tol=0.1),
        "stability_diagram": qif.stability_diagram(qif.ResonantLevel, h.BIASED, [0, 1], [0.5]),
        "lattice_state": qif.dmft(qif.Lattice.square(0.5), DOT, beta=1, order="neel", tol=0.05),
        "joint_state": qif.steady_state(DOT, TURNED, max_bond=8),
        "wide_result": qif.evolve(DOT, WIDE, **options),
        "chain_result": qif.evolve(CHAIN, ON_CHAIN, **options | {"initial": "0+3"}),
        "two_time": qif.two_time(DOT, [modes], h.N_UP, h.N_DOWN, initial="up"),
        "green_functions": qif.green_functions(DOT, [modes], "up", initial="up"),
    }


def numbers(thing, version=VERSION):
    """Uses all that the object holds, the state of the leads included."""
    if isinstance(thing, list):
        options = {"t_max": 0.4, "dt": 0.1, "max_bond": 8}
        with held_notes():
            result = qif.evolve(thing[0], thing[1:], initial="empty", **options)
        parts = [result.rho[-1].diagonal(), result.current(0)]
    elif isinstance(thing, qif.InfluenceFunctional):
        result = qif.evolve(DOT, [thing], initial="up")
        parts = [result.rho, result.current(0), thing.norm()]
    elif isinstance(thing, qif.ChainResult):
        later = qif.evolve(CHAIN, ON_CHAIN, initial=thing, t_max=0.2, dt=0.1)
        parts = [thing.profile(), thing.mps.norm(), later.bond_current(1), later.current(0)]
    elif isinstance(thing, qif.LatticeState):
        parts = [thing.mu, thing.states[1].rho, thing.self_energy_matrix(3j * np.pi)]
    elif "Holstein" in getattr(thing, "settings", {}).get("impurity", ""):
        parts = [thing.rho]
        if isinstance(thing, qif.Equilibrium):
            parts += [thing.green(1j * OMEGA[:2]), thing.free_energy()]
        else:
            later = qif.evolve(DAMPED, [PHONONS, h.WARM], initial=thing, t_max=0.2, dt=0.1)
            parts += [later.rho, later.current(1), later.heat_current(0)]
    elif "jumps" in getattr(thing, "settings", {}).get("impurity", ""):
        leads = SHAKEN if isinstance(thing, qif.PeriodicState) else JUNCTION
        leads = [GIVEN] if "TwoTime" in thing.settings["leads"][0] else leads
        later = qif.evolve(LOSSY, leads, initial=thing, t_max=0.2, dt=0.1)
        parts = [thing.rho, thing.current(0), later.rho, later.current(0)]
        parts += [thing.mean_current(0)] if leads is SHAKEN else []
    elif isinstance(thing, qif.Result | qif.SteadyState):
        leads = LEADS if isinstance(thing, qif.Result) else h.BIASED
        leads = TURNED if len(thing.settings["leads"]) == 3 else leads
        leads = WIDE if "WideBand" in thing.settings["leads"][0] else leads
        later = qif.evolve(DOT, leads, initial=thing, t_max=0.2, dt=0.1)
        has_heat = isinstance(thing, qif.Result) and leads is not WIDE
        flow = thing.heat_current(1) if has_heat else thing.current(1)
        if version == 1 and isinstance(thing, qif.SteadyState):
            flow = thing._currents[2, 1].sum()  # the heat that it read from its bond, and stored
        parts = [thing.rho, flow, later.rho, later.current(0)]
    elif isinstance(thing, qif.Equilibrium):
        parts = [thing.rho, thing.green(1j * OMEGA[:2], "up"), thing.free_energy()]
    else:
        parts = [x for name, x in vars(thing).items() if name not in ("error", "settings")]
    return np.concatenate([np.ravel(part) for part in parts]).astype(complex).view(float)


if __name__ == "__main__":
    folder = h.DATA / f"format{VERSION}"
    folder.mkdir()
    made = examples() | inputs()
    for name, thing in made.items():
        qif.save(thing, folder / f"{name}.npz")
    expected = {name: numbers(thing).round(10).tolist() for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
