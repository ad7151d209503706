"""``import betahat`` in a fresh interpreter, beside the import of its dependencies alone."""

import compileall
import subprocess
import sys
from functools import partial
from importlib.util import find_spec

from case import Case

DEPENDENCIES = "numpy, scipy.linalg, scipy.special, pandas, patsy"


def importing(modules, data):
    # An installed package is compiled, and a checkout may not be.
    compileall.compile_dir(find_spec("betahat").submodule_search_locations[0], quiet=1)

    def call():
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
        return []

    return call


TOOLS = {"betahat": partial(importing, "betahat"), "dependencies": partial(importing, DEPENDENCIES)}
CASES = [Case("import", "import betahat, in a fresh interpreter", int, 1, 1, TOOLS)]
