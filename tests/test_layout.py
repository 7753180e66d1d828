"""Data flows one way through the folders, and optional packages stay optional."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.metadata import requires
from pathlib import Path

import quimb_if

ROOT = Path(quimb_if.__file__).parent
LAYERS = [
    "common",
    "leads",
    "impurity",
    "tensors",
    "influence",
    "slices",
    "engine",
    "networks",
    "solvers",
    "results",
    "frontend",
    "storage",
]
SOLVERS = ["stationary", "setup", "accuracy", "outputs", "methods"]
FORBIDDEN = {"leads": {"quimb", "autoray"}, "impurity": {"leads"}, "tensors": {"leads", "impurity"}}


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


def test_every_package_that_is_imported_is_declared():
    declared = {re.match(r"\w+", line)[0] for line in requires("quimb-if") if "extra" not in line}
    found = {name for path in ROOT.rglob("*.py") for name in imported(path)}
    assert found - set(LAYERS) - sys.stdlib_module_names == declared


def test_optional_packages_are_not_imported():
    code = (
        "import sys, quimb_if; print({'matplotlib', 'networkx', 'dask', 'jax'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True)
    assert output.strip() == "set()"
