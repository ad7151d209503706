"""The manual's examples run, and its links lead somewhere."""

import doctest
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


def test_the_documented_limits_are_the_real_ones():
    text = read(ROOT / "docs" / "formulas.md")
    for name, value in vars(bh.limits).items():
        assert not name.isupper() or f"| {value:,} |" in text
