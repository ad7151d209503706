"""A real ``patsy.DesignInfo`` for a design, which patsy and statsmodels can encode new rows with.

Its factors are evaluated by betahat, with the levels, knots and centres of the fit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from betahat.data.columns import Coding
from betahat.design.patsy_view import PatsyView
from betahat.design.rows import Rows, encode_new
from betahat.design.spec import Design, Layout, Term
from betahat.formula.evaluate import evaluate
from betahat.formula.factors import contrast_of

_NO_DATA: dict[str, Any] = {}


class _Factor:
    """Follows patsy's protocol for factors."""

    origin = None

    def __init__(
        self, design: Design, variable: str, code: str, contrast: Any, prepare: Callable[[Any], Any]
    ) -> None:
        self.code = code
        self._name, self._contrast, self._prepare = variable, contrast, prepare
        self._design = replace(design, layout=Layout((Term((variable,), ()),), ()), offsets=())

    def name(self) -> str:
        return self.code

    def __repr__(self) -> str:
        return f"EvalFactor({self.code!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Factor | patsy.EvalFactor) and other.code == self.code

    def __hash__(self) -> int:
        return hash(patsy.EvalFactor(self.code))

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        variable = self._design.variables[self._name]
        if data is _NO_DATA and variable.levels is None:
            return np.zeros((1, variable.width))
        if data is _NO_DATA:
            return patsy.builtins.C([], self._contrast, variable.levels)
        rows = encode_new(self._design, self._prepare(data))
        used = slice(None) if rows.used_rows is None else rows.used_rows
        values = rows.values.get(self._name, np.empty(0, dtype=np.intp))
        if variable.levels is None:
            numbers = np.full((rows.frame.size, variable.width), np.nan)
            numbers[used] = values.reshape(rows.size, variable.width)
            return pd.DataFrame(numbers, rows.frame.index)
        labels = np.full(rows.frame.size, None)
        labels[used] = np.fromiter(variable.levels, object)[values]
        return pd.Series(labels, rows.frame.index, dtype=object)


def design_info(
    design: Design, view: PatsyView, rows: Rows | None, prepare: Callable[[Any], Any]
) -> Any:
    """``prepare`` turns new data into what the design reads."""
    factors = {
        name: _Factor(design, name, view.label(name), _contrast(design, name, rows), prepare)
        for name in design.inputs
    }
    terms = [patsy.Term([factors[name] for name in term.variables]) for term in view.terms]
    # Terms may have been left out of a fitted design, without changing how the rest is coded.
    for tried in (terms, [patsy.INTERCEPT, *terms]):
        (info,) = patsy.design_matrix_builders(
            [tried], lambda: [_NO_DATA], patsy.EvalEnvironment([])
        )
        codings = type(info.term_codings)((term, info.term_codings[term]) for term in terms)
        if sum(part.num_columns for parts in codings.values() for part in parts) == design.width:
            break
    return patsy.DesignInfo(view.names, info.factor_infos, codings)


def _contrast(design: Design, name: str, rows: Rows | None) -> Any:
    """A function of the caller's may choose the contrast, which then only its value tells."""
    variable = design.variables[name]
    if variable.levels is None or variable.spec.contrast is not None or rows is None:
        return contrast_of(Coding(variable.spec.contrast, None))
    return contrast_of(evaluate(variable.spec, rows.frame, rows.used_rows).coding)
