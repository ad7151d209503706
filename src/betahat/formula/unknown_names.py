"""What to say of a name that is neither a column, the caller's, nor built in."""

import ast

import pandas as pd

from betahat.data import hints
from betahat.data.frame import Frame
from betahat.errors import nearest, suggestion
from betahat.formula import contrasts, functions
from betahat.formula.expression import Expression
from betahat.formula.spelling import spell

_SMOOTHERS = "betahat fits no penalised or local smoothers. Use a spline, as in ns(x, 4)"
_OF_A_FIT = "Put fit.{} in a column of the data, or in a variable of yours, and name that"
_NUMPY = "Use np.{0}, as in np.{0}(x{1})"
# Functions of R's that betahat leaves out, and what does their work.
_LEFT_OUT = {
    **dict.fromkeys(("s", "ti", "t2", "lo", "pspline", "loess"), _SMOOTHERS),
    **dict.fromkeys(("residuals", "resid"), _OF_A_FIT.format("resid")),
    **dict.fromkeys(("fitted", "predict"), _OF_A_FIT.format("fittedvalues")),
    "rcs": "Use ns(x, 4)",
    "lag": "Use x.shift(1)",
    "diff": "Use x.diff()",
    "rank": "Use x.rank()",
    "ave": "Use x.groupby(g).transform('mean')",
    "var": "Use sd(x)^2",
    "median": _NUMPY.format("median", ""),
    "cumsum": _NUMPY.format("cumsum", ""),
    "quantile": _NUMPY.format("quantile", ", c(0.25, 0.75)"),
    "paste": "Use interaction(a, b)",
    "droplevels": "Leave it out: unused levels are always dropped",
    "as.Date": "Convert the column with pd.to_datetime",
    "as.matrix": "Use cbind(x, z)",
    "Surv": "betahat fits no survival models",
    "Error": "Error() is added to the other terms in bh.aov, as in y ~ a + Error(block)",
}
_MODULES = {"pd": "import pandas as pd", "math": "import math", "numpy": "import numpy"}


def unknown_function(name: str) -> str:
    if name in _LEFT_OUT:
        return f"R's {name}() is not supported here. {_LEFT_OUT[name]}."
    close = nearest(name, (own for own in functions.BUILT_IN if own[0].isalpha()))
    guess = "" if close is None else f" Did you mean {close!r}?"
    return (
        f"There is no function {name!r}.{guess} Not all of R's functions are built in: compute "
        "the column first, or define the function in Python."
    )


def unknown_value(
    name: str, expression: Expression, frame: Frame, trusted: bool
) -> tuple[str, str]:
    """The name as it was meant, which may have dots, and the message."""
    dotted = next(
        (
            (ast.unparse(node), parent)
            for parent in ast.walk(ast.Expr(expression.tree))
            for node in ast.iter_child_nodes(parent)
            if isinstance(node, ast.Attribute) and ast.unparse(node).startswith(f"{name}.")
        ),
        None,
    )
    if dotted is not None and name in _MODULES:
        return name, f"There is no variable {name!r}. Run `{_MODULES[name]}` first."
    if dotted is not None:
        whole, parent = dotted
        if name == "contr":
            return whole, f"There is no contrast {whole!r}. {suggestion(whole, contrasts.R_NAMES)}"
        is_method = hasattr(pd.Series, whole.split(".")[1])
        if not is_method and isinstance(parent, ast.Call) and ast.unparse(parent.func) == whole:
            return whole, unknown_function(whole)
        if not is_method or any("." in column for column in frame.names):
            name = whole
    hint = hints.in_index(name, frame.index.names) or hints.missing_name(name, frame.names, spell)
    if not trusted:
        hint += " An untrusted formula cannot use your variables."
    return name, f"There is no column {name!r}. {hint}"
