"""Imports point one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import betahat as bh

PACKAGE = Path(bh.__file__).parent
LAYERS = [
    "version", "errors", "limits", "lazy", "threads",
    "arrays", "datasets", "writing", "report", "solvers", "data",
    "formula", "design", "absorb",
    "estimate", "storage", "inference", "anova", "diagnostics", "selection",
    "experiments", "many", "plots", "results", "api", "compat",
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


def test_imports_point_down_and_form_no_cycle():
    graph = {module: set(imports(module)) for module in MODULES}
    TopologicalSorter(graph).prepare()
    for module, others in graph.items():
        for other in others:
            assert LAYERS.index(other.split(".")[0]) <= LAYERS.index(module.split(".")[0]), (
                module,
                other,
            )


def test_each_record_lists_its_fields():
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            marks = [*getattr(node, "bases", ()), *getattr(node, "decorator_list", ())]
            if any(ast.unparse(mark).startswith(("NamedTuple", "dataclass")) for mark in marks):
                fields = {line.target.id for line in node.body if isinstance(line, ast.AnnAssign)}
                listed = (ast.get_docstring(node) or "").partition("Attributes")[2]
                assert fields <= set(re.findall(r"\w+", listed)), (module, node.name)


def test_only_the_hand_over_imports_statsmodels():
    for module, path in MODULES.items():
        if re.search(r"^\s*(import|from) statsmodels", path.read_text(encoding="utf-8"), re.M):
            assert module.startswith(("compat.", "results.handover")), module


def test_solvers_know_neither_pandas_nor_formulas():
    for path in (PACKAGE / "solvers").glob("*.py"):
        assert not {"pandas", "patsy"} & set(path.read_text(encoding="utf-8").split())
