"""A chain's operators and terms, against plain matrices."""

from functools import reduce

import numpy as np
import pytest

import quimb_if as qif
from tests.helpers import gap
from tests.physics.chains import hamiltonian
from tests.physics.exact import annihilators


@pytest.mark.parametrize("seed", range(5))
def test_the_algebra_is_that_of_matrices(seed):
    rng, chain = np.random.default_rng(seed), qif.DotChain(2, spin=True)
    whole = qif.Impurity(chain.flavours, 0)

    def factor():
        names, kinds = rng.choice(chain.flavours, 2), rng.choice(["d", "ddag", "n"], 2)
        x, y, z = rng.normal(size=(3, 2)) @ [1, 1j]
        both = ([getattr(m, k)(str(f)) for k, f in zip(kinds, names)] for m in (chain, whole))
        return [x * a - b / y + z for a, b in both]

    ours, theirs = (reduce(lambda a, b: a @ b, x) for x in zip(*(factor() for _ in range(4))))
    assert gap(ours, theirs) < 1e-9 and gap(ours.H, theirs.H) < 1e-9
    assert gap(2 - ours**2, 2 - theirs**2) < 1e-9 * abs(np.asarray(theirs)).max() ** 2
    assert gap(ours @ np.asarray(theirs), theirs @ ours) < 1e-9 * abs(np.asarray(theirs)).max() ** 2
    assert all(gap(getattr(chain, x)("1"), getattr(whole, x)("1")) == 0 for x in ("sx", "sy", "sz"))


def test_strings_and_sums_stay_small():
    chain = qif.DotChain(200)
    parity = reduce(lambda a, b: a @ b, (1 - 2 * chain.n(f) for f in chain.flavours))
    assert len(parity.terms) == 1 and len(chain.n().terms) == 200
    assert (parity @ parity - 1).size == 0


@pytest.mark.parametrize(("sites", "spin"), [(1, True), (2, False), (5, False), (3, True)])
def test_the_hamiltonian_is_the_one_stated(sites, spin):
    rng = np.random.default_rng(sites)
    terms = {name: rng.normal(size=(sites - 1, 2)) @ [1, 1j] for name in ("hopping", "pairing")}
    terms |= {"V": rng.normal(size=sites - 1), "U": spin * rng.normal(size=sites)}
    eps, c = rng.normal(size=sites), annihilators(sites * (1 + spin))
    chain = qif.DotChain(sites, eps=lambda t: t * eps, spin=spin, **terms)
    truth = hamiltonian(c, sites, spin, eps=0.7 * eps, **terms).toarray()
    assert gap(chain.hamiltonian(0.7), truth) < 1e-12


def test_written_terms_give_the_same_chain():
    def terms(m, t):
        hops = [m.ddag(f"{k}") @ m.d(f"{k + 1}") for k in range(4)]
        repulsion = [2 * m.n(f"{k}") @ m.n(f"{k + 1}") for k in range(4)]
        return [*hops, *(x.H for x in hops), *repulsion, t * m.n()]

    usual = qif.DotChain(5, V=2, eps=0.3).hamiltonian()
    assert gap(qif.DotChain.from_terms(5, terms).hamiltonian(0.3), usual) < 1e-12
    fixed = qif.DotChain.from_terms(5, sum(terms(qif.DotChain(5), 0.3)))
    assert gap(fixed.hamiltonian(), usual) < 1e-12


LONG = qif.DotChain(12)
LEAD = qif.Lead(qif.Lorentzian(1, 3), beta=1, flavours=LONG.flavours_of(0))
FAINT = qif.Lead(qif.Lorentzian(1e-6, 3), beta=1, flavours=["0"])
SHARED = qif.Lead(qif.Lorentzian(1, 3), beta=1, couples_to={"0": 1, "5": 1})
EVERYWHERE = qif.BosonBath(qif.Ohmic(0.1, 3), beta=1, couples_to=LONG.n())


def run(chain=LONG, leads=(LEAD,), **options):
    return qif.evolve(chain, leads, **{"initial": "empty", "t_max": 0.2, "max_bond": 8} | options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qif.DotChain(0), "sites must be at least 1"),
        (lambda: qif.DotChain(10**9), "beyond the limit"),
        (lambda: qif.DotChain(4, eps=[1, 2, 3]), "4 of them, one for each site"),
        (lambda: qif.DotChain(4, hopping=lambda t: np.ones(4)), "3 of them, one for each bond"),
        (lambda: qif.DotChain(4, V=1j), "V must be real"),
        (lambda: qif.DotChain(4, U=1), "give spin=True"),
        (lambda: LONG.flavours_of(12), "only 12"),
        (lambda: LONG.n("0") + qif.DotChain(3).n("0"), "belongs to a chain of 3"),
        (lambda: qif.DotChain.from_terms(12, LONG.n("0") @ LONG.n("2")), "site 0 to site 2"),
        (lambda: qif.DotChain.from_terms(12, LONG.ddag("0") @ LONG.d("1")), "not Hermitian"),
        (lambda: qif.DotChain.from_terms(12, LONG.d("0") + LONG.ddag("0")), "parity"),
        (lambda: LONG.with_jumps([LONG.n()]), r"jumps\[0\] reaches"),
        (lambda: LONG.with_jumps([LONG.n("0") + LONG.d("0")]), "mixes even and odd"),
        (lambda: run(LONG.with_jumps([lambda t: LONG.n("5" if t else "0")])), "other sites"),
        (lambda: run(initial="0+12"), "names no state"),
        (lambda: run(initial=np.ones(3)), "whole Fock space"),
        (lambda: run(initial=None), "initial must be"),
        (lambda: run(leads=[SHARED]), "shared by site 0"),
        (lambda: run(leads=[EVERYWHERE]), "each bath hangs on one site"),
        (lambda: run(channels=[(None, 0.1)]), "no channels"),
        (lambda: run(dot=1), "dot"),
        (lambda: qif.equilibrium(LONG, [LEAD]), "at most 6"),
        (lambda: qif.periodic_state(LONG, [LEAD], period=1), "whole Fock space"),
        (lambda: qif.green_functions(LONG, [LEAD], "0", initial="0", t_max=1), "whole Fock space"),
        (lambda: qif.gates(LONG, [LEAD], initial="0", t_max=1, dt=0.5), "whole Fock space"),
        (lambda: qif.steady_state(LONG, [FAINT]), "so weak a coupling"),
        (lambda: qif.steady_state(LONG, []), "no unique steady state"),
        (lambda: qif.steady_state(qif.DotChain(12, eps=np.sin), [LEAD]), "no steady state"),
        (lambda: qif.network(LONG, [LEAD], open_legs=["initial"]), "only 'final'"),
    ],
)
def test_bad_input_is_refused_by_name(call, words):
    with pytest.raises((TypeError, ValueError, IndexError), match=words):
        call()
