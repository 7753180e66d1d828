"""Every public call says what it takes and gives, with an example that runs."""

import doctest
import inspect

import numpy as np
import pytest

import quimb_if as qif

# These come back from calls; no user constructs them.
RETURNED = "ConvergenceWarning", "FailedPoint", "InfluenceFunctional", "Result", "SteadyState"
QUIMBS = "compress", "entropy", "new", "from_product"  # methods that only adapt quimb's own
BAND_INTERFACE = "density", "mesh", "features", "levels"


def public_calls():
    for name in qif.__all__:
        thing = getattr(qif, name)
        if name not in RETURNED:
            yield thing
        for member, call in (
            inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ()
        ):
            is_ours = (getattr(call, "__module__", None) or "").startswith("quimb_if")
            if is_ours and member[0] != "_" and member not in QUIMBS + BAND_INTERFACE:
                yield getattr(call, "__func__", call)


@pytest.fixture(scope="module")
def names():
    """What the examples take as given; docs/api.md lists them too."""
    dot, band = qif.AndersonImpurity(U=4.0), qif.Lorentzian(1.0, 5.0)
    lead, left, right = (qif.Lead(band, beta=2.0, mu=mu) for mu in (0.0, 0.5, -0.5))
    mps = qif.influence_functional(lead, dt=0.1, steps=10, max_bond=16)
    result = qif.evolve(dot, [left, right], initial="up", t_max=1.0, dt=0.1, max_bond=16)
    state = qif.steady_state(dot, [left, right], max_bond=64)
    return locals() | {"np": np, "qif": qif}


@pytest.mark.parametrize("call", dict.fromkeys(public_calls()), ids=lambda call: call.__qualname__)
def test_a_public_call_is_documented(call, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, parameters = (
        inspect.getdoc(call),
        set(inspect.signature(call).parameters) - {"self", "cls"},
    )
    described = text.partition("Parameters\n---")[2].replace(",", " ").replace("*", "").split()
    assert parameters - {"progbar", "options"} <= set(described)
    assert inspect.isclass(call) or "Returns\n---" in text
    example = doctest.DocTestParser().get_doctest(text, names, call.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
