"""Imports point one way, and a script loads only the kinds of fit that it uses."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import betahat as bh
from betahat import registry

PACKAGE = Path(bh.__file__).parent
LAYERS = [
    "version", "errors", "limits", "lazy", "registry", "datasets",
    "numerics", "output", "inputs", "core", "analysis", "models", "namespace", "compat",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("betahat"):
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names)):
                if name.removeprefix("betahat.") in MODULES:
                    yield name.removeprefix("betahat.")


def layer(module):
    return LAYERS.index(module.split(".")[0])


def test_imports_point_down_and_form_no_cycle():
    graph = {module: set(imports(module)) for module in MODULES}
    TopologicalSorter(graph).prepare()
    assert not [(m, other) for m in graph for other in graph[m] if layer(other) > layer(m)]


def test_the_shared_analysis_imports_no_kind():
    shared = [module for module in MODULES if module.startswith(("core.", "analysis."))]
    assert shared
    assert not [(m, other) for m in shared for other in imports(m) if other.startswith("models.")]


def test_least_squares_loads_no_other_kind():
    script = (
        "import sys, betahat as bh;"
        "bh.ols('price ~ flr', bh.datasets.load('houses')).summary();"
        "print(*{m.split('.')[2] for m in sys.modules if m.startswith('betahat.models.')})"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert set(done.stdout.split()) == {"aov", "linear"}, done.stderr


@pytest.mark.parametrize("name", list(registry.CLASSES))
def test_every_saved_name_finds_its_class(name):
    assert registry.name_of(registry.class_named(name)) == name


def test_only_the_hand_over_imports_statsmodels():
    for module, path in MODULES.items():
        if re.search(r"^\s*(import|from) statsmodels", path.read_text(encoding="utf-8"), re.M):
            assert module.startswith(("compat.", "models.linear.handover")), module


def test_numerics_know_neither_pandas_nor_formulas():
    for path in (PACKAGE / "numerics").glob("*.py"):
        assert not {"pandas", "patsy"} & set(path.read_text(encoding="utf-8").split())
