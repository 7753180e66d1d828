"""Every public call says what it takes and gives, with an example that runs."""

import doctest
import inspect
from pathlib import Path

import pytest

import quimb_if as qif

# These come back from calls; no user constructs them.
RETURNED = "ConvergenceWarning", "FailedPoint", "InfluenceFunctional", "Result", "SteadyState"
RETURNED += "Equilibrium", "PeriodicState", "Lattice", "LatticeState", "ChainResult"
QUIMBS = "compress", "entropy", "new", "from_product"  # methods that only adapt quimb's own
BAND_INTERFACE = "density", "mesh", "features", "levels", "about", "as_rival", "closed_form"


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
    """What the examples take as given."""
    names, page = {}, Path(__file__).parent.parent / "docs" / "api.md"
    exec(page.read_text(encoding="utf-8").split("```python")[1].split("```")[0], names)
    return names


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
    if call.__qualname__.startswith("TriqsSolver"):  # which tests/lattice runs on a stand-in
        return
    example = doctest.DocTestParser().get_doctest(text, names, call.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
