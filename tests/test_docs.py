"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import betahat as bh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```pycon" in read(page)], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "".join(re.findall(r"```pycon\n(.*?)```", read(page), re.DOTALL))
    text = re.sub(r"\n\n(?!\n*>>>)", "\n<BLANKLINE>\n", text)
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, page.name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(test)
    assert attempted
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_and_that_no_example_is_left_unrun(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", read(page)):
        assert (page.parent / target).exists()
    assert "```python" not in read(page)


def parameters(function):
    names = inspect.signature(function).parameters if inspect.isfunction(function) else ()
    return [name for name in names if name != "self"]


def test_the_reference_equals_the_public_names():
    public = {f"bh.{name}": getattr(bh, name) for name in bh.__all__ if name != "datasets"}
    public |= {f"bh.datasets.{name}": getattr(bh.datasets, name) for name in bh.datasets.__all__}
    kinds = {
        kind.__name__.lower(): kind for kind in (bh.Fit, bh.Fits, bh.Ridge, bh.Table, bh.Solver)
    }
    kinds |= {"strata": bh.StrataFit, "repeated": bh.RepeatedFit}
    for word, kind in kinds.items():
        own = {name for name in dir(kind) if not name.startswith("_")}
        if issubclass(kind, bh.Result) and kind is not bh.Fit:  # what it inherits is listed once
            own &= set(vars(kind))
        public |= {f"{word}.{name}": getattr(kind, name) for name in own}
    listed = {}
    for row in re.findall(r"^\| (.*?) \| ", read(ROOT / "docs" / "reference.md"), re.MULTILINE):
        for name, arguments in re.findall(rf"`((?:bh|{'|'.join(kinds)})\.[\w.]+)(.*?)`", row):
            listed[name] = re.findall(r"(?:\(|, )\**(\w+)", arguments)
    assert listed == {name: parameters(value) for name, value in public.items()}
    assert all(inspect.getdoc(value) for value in public.values())


def test_the_documented_limits_are_the_real_ones():
    text = read(ROOT / "docs" / "formulas.md")
    for name, value in vars(bh.limits).items():
        assert not name.isupper() or f"| {value:,} |" in text
