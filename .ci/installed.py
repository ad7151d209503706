"""Tries an installed betahat that has no extras: the README's example, and what needs an extra."""

import doctest
import re
from pathlib import Path

import betahat as bh

checkout, package = Path(__file__).resolve().parents[1], Path(bh.__file__).resolve().parent
assert checkout not in package.parents, "this must run against an installed copy"
assert (package / "py.typed").exists()
assert all(len(bh.datasets.load(name)) for name in bh.datasets.names())

readme = (checkout / "README.md").read_text(encoding="utf-8")
example = re.search(r"```pycon\n(.*?)```", readme, re.DOTALL)[1].replace("\n\n", "\n<BLANKLINE>\n")
test = doctest.DocTestParser().get_doctest(example, {}, "README", None, 0)
failed, attempted = doctest.DocTestRunner().run(test)
assert attempted
assert not failed

houses = bh.datasets.load("houses")
fit = bh.ols("price ~ flr", lambda: [houses[:13], houses[13:]])
assert fit.nobs == 26
try:
    bh.ols("price ~ flr", houses).plot()
except (ImportError, bh.BetahatError) as error:
    print(f"The README's example runs. Without the plot extra: {error}")
else:
    raise SystemExit("plot() ran, so this environment has extras.")
