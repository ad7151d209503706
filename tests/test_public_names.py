"""The public names and their arguments are pinned, as each must keep working for good.

After a deliberate addition, run this file to write public_names.txt again.
"""

import inspect
import re
from pathlib import Path

import pytest

import betahat as bh

PINNED = Path(__file__).with_name("public_names.txt")
CLASSES = [
    value
    for value in (getattr(bh, name) for name in bh.__all__)
    if inspect.isclass(value) and not issubclass(value, Exception)
]
KINDS = [kind for kind in CLASSES if issubclass(kind, bh.Result)]


def members(kind):
    """What a kind of fit inherits from `Result` unchanged is listed there."""
    inherited = vars(bh.Result) if kind in KINDS and kind is not bh.Result else {}
    found = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_"}
    return {name: value for name, value in found.items() if inherited.get(name) is not value}


def public():
    found = {name: getattr(bh, name) for name in bh.__all__}
    found |= {f"datasets.{name}": getattr(bh.datasets, name) for name in bh.datasets.__all__}
    for kind in CLASSES:
        found |= {f"{kind.__name__}.{name}": value for name, value in members(kind).items()}
    return found


def line(name, value):
    if not inspect.isfunction(value):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def lines():
    return sorted(line(*item) for item in public().items())


def test_the_public_names_are_the_pinned_ones():
    assert lines() == PINNED.read_text().splitlines()


def test_each_has_a_docstring():
    assert not [name for name, value in public().items() if not inspect.getdoc(value)]


@pytest.mark.parametrize("kind", [bh.Result, bh.Fit], ids=lambda kind: kind.__name__)
def test_help_opens_with_every_name(kind):
    named = set(re.findall(r"\w+", kind.__doc__))
    assert not {name for name in dir(kind) if name[0] != "_"} - named


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines()) + "\n")
