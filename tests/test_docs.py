"""The manual's code runs, its links lead somewhere, and the examples do what they say."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import quimb_if as qif
from tests.helpers import gap, reference
from tests.physics import free

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page):
    namespace = {"__name__": "manual"}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert "qif" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in qif.__all__ if f"`{name}" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["quench", "kondo_quench", "heat_engine", "charge_pump", "kitaev_chain"],
)
def test_examples_print_and_save_a_plot(name, monkeypatch, capsys):
    run_example(name, monkeypatch)
    assert Path(f"{name}.png").stat().st_size > 0
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_fit_finds_the_dot_that_was_measured(monkeypatch):
    found = run_example("fit_conductance", monkeypatch)
    assert found["fit"].x == pytest.approx(found["TRUE"], rel=0.03)


@pytest.mark.slow
def test_the_optimised_pulse_loads_the_dot(monkeypatch):
    assert run_example("optimise_pulse", monkeypatch)["result"].populations[-1, 3] > 0.5


@pytest.mark.slow
def test_the_dmft_loop_reaches_the_mott_insulator():
    example = runpy.run_path(str(ROOT / "examples" / "dmft_bethe.py"))
    state, spectrum, _ = example["solve"](3.5, None, [(48, 6e-2)])
    assert state.populations[3] == pytest.approx(reference("cthyb_bethe")[1, 1], abs=3e-3)
    assert spectrum[abs(example["OMEGA"]) < 0.3].max() < 0.02


@pytest.mark.slow
def test_the_driven_dmft_loop_without_interaction_has_the_reservoirs_distribution():
    example = runpy.run_path(str(ROOT / "examples" / "dmft_bethe.py"))
    _, spectrum, occupied = example["solve"](0.0, 1.0, [(16, 0.1)])
    filling = sum(free.fermi(example["OMEGA"], 50, mu) for mu in (0.5, -0.5)) / 2
    assert gap(occupied, spectrum * filling) < 1e-4
