"""The site: ``sphinx-build -W docs site``. The reference is written from the docstrings."""

import inspect
import shutil
from pathlib import Path

import betahat as bh

project, release = "betahat", bh.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title, html_show_copyright = "furo", "betahat", False
exclude_patterns = ["conf.py", "**/.ipynb_checkpoints"]
default_role = "py:obj"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
nb_execution_mode = "off"  # the notebooks are kept with their output, and CI runs them
autodoc_typehints, autodoc_member_order = "none", "alphabetical"
numpydoc_show_class_members, numpydoc_class_members_toctree = False, False
toc_object_entries_show_parents = "hide"

HERE = Path(__file__).parent


def page(title, *entries):
    return "\n\n".join([f"{title}\n{'=' * len(title)}", *entries]) + "\n"


def class_page(name):
    """What a kind of fit inherits from `Result` stands once, on that class's page."""
    kind = getattr(bh, name)
    inherits = issubclass(kind, bh.Result) and kind is not bh.Result
    options = ":members:\n   :inherited-members: " + ("Result" if inherits else "object")
    return page(name, f".. autoclass:: betahat.{name}()\n   {options}")


def write_reference(folder):
    public = {name: getattr(bh, name) for name in bh.__all__}
    classes = [name for name, value in public.items() if inspect.isclass(value)]
    errors = [name for name in classes if issubclass(public[name], Exception)]
    functions = [name for name, value in public.items() if inspect.isfunction(value)]
    functions += [f"datasets.{name}" for name in bh.datasets.__all__]
    pages = {
        "functions": page("Functions", *(f".. autofunction:: betahat.{n}" for n in functions)),
        "errors": page("Errors", *(f".. autoexception:: betahat.{n}" for n in errors)),
        **{f"class-{name}": class_page(name) for name in classes if name not in errors},
    }
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


write_reference(HERE / "api")
shutil.rmtree(HERE / "notebooks", ignore_errors=True)
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks")
