"""A fit as real statsmodels objects, for tools that check the type."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from betahat import registry
from betahat.errors import ModelError, listing, silently, warn
from betahat.inputs.data.columns import Coding
from betahat.inputs.data.frame import frame_of
from betahat.inputs.design.blocks import design_matrix
from betahat.inputs.design.rows import Rows, encode_new
from betahat.inputs.design.spec import Design, Layout, Term
from betahat.inputs.formula.binding import Binder
from betahat.inputs.formula.factors import contrast_of
from betahat.inputs.formula.parse import parse
from betahat.inputs.formula.variables import evaluate
from betahat.inputs.sample import InMemory
from betahat.models.linear.model import LinearModel
from betahat.models.linear.patsy_view import PatsyView, with_python_powers
from betahat.numerics.arrays import Array


def import_statsmodels(module: str, what: str) -> Any:
    """A module of statsmodels, or an error that says that ``what`` needs it."""
    try:
        return importlib.import_module(f"statsmodels.{module}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{what} needs statsmodels (the extra 'statsmodels'). Install it with: "
            "pip install statsmodels",
            name=error.name,
        ) from error


def frame_of_rows(rows: Rows) -> pd.DataFrame:
    """All the data behind some rows."""
    return pd.DataFrame(dict(zip(rows.frame.names, rows.frame.arrays())), rows.frame.index)


def statsmodels_model(
    model: LinearModel, view: PatsyView, formula: str, prepare: Callable[[Any], Any], what: str
) -> Any:
    """An OLS, WLS or GLS of the same rows and columns. ``prepare`` is as in `design_info`."""
    linear_model = import_statsmodels("regression.linear_model", what)
    design, rows = model.design, model.rows(what)
    _require_plain(model, what)
    copies = 1 if rows.freq_weights is None else rows.freq_weights.astype(int)
    places = np.repeat(np.arange(rows.size), copies)
    index = rows.index() if rows.freq_weights is None else rows.index()[places]
    columns = design_matrix(design, rows)[np.ix_(places, view.order)]
    exog = pd.DataFrame(columns, index, list(view.names), copy=False)
    endog = pd.DataFrame({view.label(model.response): rows.values[model.response][places]}, index)
    if not (estimated := _estimated(model, view)).all():
        warn(
            f"statsmodels cannot hold aliased columns, so {listing(model.aliased_names)} are left "
            "out, and the result has no formula: it predicts from rows of its own exog."
        )
        exog = exog.loc[:, estimated]
    if rows.whitener is not None:
        result = linear_model.GLS(endog, exog, sigma=rows.whitener @ rows.whitener.T)
    elif rows.weights is not None:
        result = linear_model.WLS(endog, exog, weights=rows.weights[places])
    else:
        result = linear_model.OLS(endog, exog)
    if estimated.all():
        result.formula, result.data.formula = formula, with_python_powers(formula)
        result.data.frame = frame_of_rows(rows)
        setattr(result.data, _spec_name(result), design_info(model, view, prepare))
    return result


def _spec_name(theirs: Any) -> str:
    """statsmodels 0.15 renamed this attribute of a model's data."""
    return "model_spec" if "model_spec" in theirs._kwargs_allowed else "design_info"


def statsmodels_result(
    theirs: Any,
    model: LinearModel,
    view: PatsyView,
    covariance: Array,
    source: Any = None,
    **settings: Any,
) -> Any:
    """The result of `statsmodels_model`, holding our coefficients and their covariance.

    ``source`` is what is handed over, if not the `Fit` of ``model``. ``settings`` become its
    attributes, such as ``cov_type`` and ``use_t``.
    """
    columns = view.order[_estimated(model, view)]
    theirs.df_model, theirs.df_resid = float(model.df_model), float(model.df_resid)
    with silently():  # of a rank that its pseudo-inverse misjudges
        wrapped = theirs.fit()
    result, root = wrapped._results, model.solution.cov_root_params[columns]
    result.params, result.normalized_cov_params = model.solution.params[columns], root @ root.T
    if model.covariance is not None:
        result.cov_params_default = covariance[np.ix_(columns, columns)]
        if model.covariance.moments is not None:
            warn(
                "statsmodels has one df for all tests, and CR2 has one for each. Its standard "
                "errors will be this fit's, but its p-values and intervals will be too small."
            )
        if model.df_inference != model.df_resid:
            result.df_resid_inference = model.df_inference
    for name, value in settings.items():
        setattr(result, name, value)
    if hasattr(theirs, "formula"):
        learns = any(variable.spec.stateful for variable in model.design.variables.values())
        source = source or registry.class_named("betahat-fit")(model)
        theirs.data.__reduce_ex__ = partial(
            _reduce, theirs.data, _spec_name(theirs), source, learns
        )
    return wrapped


def _reduce(data: Any, spec: str, source: Any, learns: bool, protocol: int) -> tuple[Any, ...]:
    """How a model's data are pickled. statsmodels drops the design, and has patsy make another.

    Where that would differ, the pickle holds ``source`` and hands it over again. Otherwise it
    stays statsmodels' own, and opens without betahat.
    """
    state = {name: x for name, x in vars(data).items() if name not in (spec, "__reduce_ex__")}
    if not learns and _patsy_agrees(data.formula, data.frame, getattr(data, spec)):
        return object.__new__, (type(data),), state | {f"restore_{spec}": True}
    return attrgetter("model.data"), (_HandedOver(source),), state


class _HandedOver:
    """It unpickles as ``source.to_statsmodels()``, so that the pickle has only public names."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __reduce__(self) -> tuple[Any, ...]:
        return methodcaller("to_statsmodels"), (self.source,)


def _patsy_agrees(formula: str, frame: pd.DataFrame, info: Any) -> bool:
    try:
        with silently():
            theirs = patsy.dmatrices(formula, frame, patsy.EvalEnvironment([{"np": np}]))[1]
            ours = patsy.dmatrix(info, frame)
    except Exception:  # patsy fails in many ways on what only R would read
        return False
    return theirs.design_info.column_names == info.column_names and np.array_equal(theirs, ours)


def _estimated(model: LinearModel, view: PatsyView) -> Array:
    return np.isin(view.order, model.solution.aliased, invert=True)


def _require_plain(model: LinearModel, what: str) -> None:
    model.require_unabsorbed(what)
    obstacles = {
        "restrictions. Use the unrestricted fit": model.solution.restrictions is not None
        or model.solution.inequalities is not None,
        "offsets. Subtract it from the response, as in I(y - z) ~ x": bool(model.design.offsets),
    }
    for obstacle, found in obstacles.items():
        if found:
            raise ModelError(f"{what} cannot serve this fit: statsmodels' OLS has no {obstacle}.")


# A real `patsy.DesignInfo` for a design, which patsy and statsmodels can encode new rows with.
#
# Its factors are evaluated by betahat, with the levels, knots and centres of the fit.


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


def design_info(model: LinearModel, view: PatsyView, prepare: Callable[[Any], Any]) -> Any:
    """``prepare`` turns new data into what the design reads."""
    design = model.design
    factors = {
        name: _Factor(design, name, view.label(name), _contrast(model, name), prepare)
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


def _contrast(model: LinearModel, name: str) -> Any:
    """A function of the caller's may choose the contrast, which then only its value tells."""
    variable, sample = model.design.variables[name], model.sample
    if variable.levels is None:
        return None
    spec, rows = variable.spec, sample.rows if isinstance(sample, InMemory) else None
    if spec.contrast is None and spec.as_factor:  # a loaded fit has kept only the text
        columns = spec.all_columns()
        frame = (
            rows.frame if rows else frame_of(columns, [np.empty(0)] * len(columns), pd.Index([]))
        )
        alone = parse(f"{spec.name} ~ 1", frame.names)
        binder = Binder(alone, frame, sample.scope if sample else {}, spec.trusted)
        (bound,) = binder.bind_all(alone.expressions, {}).values()
        spec = replace(spec, contrast=bound.contrast)
    if spec.contrast is not None or rows is None:
        return contrast_of(Coding(spec.contrast, None))
    return contrast_of(evaluate(spec, rows.frame, rows.used_rows).coding)
