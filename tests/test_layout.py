"""Data flows one way through the folders, and optional packages stay optional."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import requires
from pathlib import Path

import pytest

import quimb_if
from quimb_if.baths.base import Bath
from quimb_if.baths.influence import Influence
from quimb_if.common import tuned
from tests.test_docstrings import public_calls

ROOT = Path(quimb_if.__file__).parent
LAYERS = ["common", "accuracy", "leads", "impurity", "tensors", "tree", "baths", "slices", "engine"]
LAYERS += ["networks", "solvers", "results", "chains", "frontend", "lattice", "storage", "driver"]
SOLVERS = ["stationary", "setup", "outputs", "methods"]
FORBIDDEN = {"leads": {"quimb", "autoray"}, "impurity": {"leads"}, "tensors": {"leads", "impurity"}}
FORBIDDEN["tree"] = FORBIDDEN["tensors"]
NEUTRAL = [path for name in ("tree", "accuracy", "results") for path in (ROOT / name).glob("*.py")]


def imported(path):
    """The layer or outside package of each import."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield [*base, *(node.module or node.names[0].name).split(".")][0]


def test_a_folder_imports_only_from_those_above_it():
    for path in ROOT.rglob("*.py"):
        if (layer := path.relative_to(ROOT).parts[0].removesuffix(".py")) != "__init__":
            banned = set(LAYERS[LAYERS.index(layer) + 1 :]) | FORBIDDEN.get(layer, set())
            assert not banned & set(imported(path)), path


def modules_used_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for each in (base, *(base / alias.name for alias in node.names)):
                yield from filter(Path.is_file, [each.with_suffix(".py")])


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(modules_used_by(path)) for path in ROOT.rglob("*.py")}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
    assert sum(map(len, graph.values())) > len(graph)


def test_the_solvers_folders_have_an_order_too():
    for path in ROOT.glob("solvers/*/*.py"):
        later = SOLVERS[SOLVERS.index(path.parent.name) + 1 :]
        assert not {x.parent.name for x in modules_used_by(path)} & set(later), path


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def test_the_tree_the_error_control_and_the_results_know_no_kind_of_bath():
    ours = (x for x in subclasses(Bath) | subclasses(Influence) if "baths." in x.__module__)
    kinds = {x.__name__ for x in ours} - {"Bath", "Influence"}
    words = "|".join([*kinds, "TwoTimeLead", "boson", "phonon", "fishman", '"modes"'])
    assert len(kinds) > 12 and len(NEUTRAL) > 20
    for path in NEUTRAL:
        assert "baths" not in set(imported(path)), path
        assert not re.findall(words, path.read_text(encoding="utf-8"), re.IGNORECASE), path


def comparisons_of_a_count(path):
    """Each place that compares the number of flavours or sites, or slices them to tell it."""
    counted = r"(\w+\.)*(flavours|groups)"
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            counts = [x for x in sides if re.fullmatch(rf"len\({counted}\)|sites", ast.unparse(x))]
            if counts and any(isinstance(x, ast.Constant) for x in sides):
                yield ast.unparse(node)
        elif isinstance(node, ast.Subscript):
            yield from re.findall(rf"^{counted}\[\d:]$", ast.unparse(node))


def test_only_the_chooser_of_the_layout_tests_the_number_of_flavours():
    assert [path.name for path in NEUTRAL if list(comparisons_of_a_count(path))] == ["layout.py"]


def test_each_kind_of_bath_has_a_folder_of_its_own():
    folders = {x.__module__.split(".")[2] for x in subclasses(Bath) if "baths." in x.__module__}
    assert folders >= {"modes", "fishman_white", "given", "two_time", "imaginary", "bosons"}


def test_the_tuned_numbers_are_few_and_all_in_use():
    names = [name for name in vars(tuned) if name.isupper()]
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py"))
    assert len(names) <= 103
    assert [name for name in names if not re.search(rf"tuned\.{name}\b", source)] == []


@pytest.mark.slow
def test_every_package_that_is_imported_is_declared():
    declared = {re.match(r"\w+", line)[0] for line in requires("quimb-if") if "extra" not in line}
    found = {name for path in ROOT.rglob("*.py") for name in imported(path)}
    assert found - set(LAYERS) - sys.stdlib_module_names == declared


def test_optional_packages_are_not_imported():
    optional = {"matplotlib", "networkx", "dask", "jax", "xarray"}
    code = f"import sys, quimb_if; print({optional} & set(sys.modules))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True)
    assert output.strip() == "set()"


def test_the_quick_run_touches_every_public_name():
    """Names count where a test that is not marked slow, or a docstring's example, uses them."""
    used = "".join(inspect.getdoc(call) for call in public_calls())
    for path in Path(__file__).parent.rglob("test_*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if "mark.slow" not in (source := ast.unparse(node)):
                used += source if isinstance(node, ast.FunctionDef) else ""
    assert [name for name in quimb_if.__all__ if not re.search(rf"qif\.{name}\b", used)] == []
