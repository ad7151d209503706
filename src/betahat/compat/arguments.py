"""The arguments of statsmodels' ``from_formula``, as betahat's."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from betahat.errors import BetahatError, DataError, caller, listing, warn
from betahat.inputs.formula.scope import CallerScope
from betahat.models.linear.fitting import submodel
from betahat.models.linear.model import LinearModel
from betahat.models.linear.patsy_view import PatsyView
from betahat.numerics.arrays import Array


def scope_of(eval_env: Any) -> Mapping[str, Any]:
    """1 is the caller's variables, 2 those of the caller's caller, and -1 none."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return {name: x for space in eval_env._namespaces[::-1] for name, x in dict(space).items()}
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, numbers.Integral):
        raise BetahatError("eval_env must be a depth, a dict of variables or patsy's environment.")
    if eval_env is None or eval_env in (0, 1):
        return CallerScope()
    frame = caller()[0]
    for _ in range(int(eval_env) - 1):
        frame = frame.f_back or frame
    return {} if int(eval_env) < 0 else {**frame.f_globals, **frame.f_locals}


def table_of(data: Any, formula: Any) -> Any:
    """A dict may hold anything beside the variables of the formula, as ``locals()`` does."""
    if data is None:
        return {}
    if not isinstance(data, Mapping) or not isinstance(formula, str):
        return data
    lengths = {
        name: len(value)
        for name, value in data.items()
        if isinstance(value, list | tuple | pd.Series | pd.Index) or getattr(value, "ndim", 0) > 0
    }
    if len(lengths) == len(data) and len(set(lengths.values())) < 2:
        return data
    return {
        name: data[name]
        for name in lengths
        if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.\[])", formula)
    }


def positions_of(data: Any, subset: Any) -> Array:
    """Where the rows are that ``data.loc[subset]`` picks."""
    if not isinstance(data, pd.DataFrame):
        raise DataError("subset= needs the data as a pandas DataFrame.")
    try:
        chosen = subset(data) if callable(subset) else subset
        return np.atleast_1d(pd.Series(np.arange(len(data)), data.index).loc[chosen])
    except (LookupError, TypeError, pd.errors.IndexingError) as error:
        raise DataError(
            "subset must be True or False for each row, as in subset=df.x > 0, or labels of rows."
        ) from error


def by_position(vector: Any, index: "pd.Index[Any]", what: str) -> Any:
    """statsmodels ignores a vector's labels, which only a vector of another length needs."""
    if not isinstance(vector, pd.Series | pd.DataFrame):
        return vector
    if len(vector) != len(index):
        return vector
    if not vector.index.equals(index) and vector.index.isin(index).all():
        warn(
            f"{what} has the data's labels in another order, and is matched by position, as in "
            "statsmodels. To match by label, reindex it first."
        )
    return vector.array if isinstance(vector, pd.Series) else vector.to_numpy()


def per_row(vector: Any, what: str, index: "pd.Index[Any]", positions: Array | None) -> Any:
    """Weights or sigma for the rows at ``positions``, given for those or for all."""
    if isinstance(vector, str):
        return vector
    if np.ndim(vector) == 0:
        vector = np.full(len(index), vector)
    if positions is not None and len(vector) == len(positions):
        index, positions = index[positions], None
    vector = by_position(vector, index, what)
    if np.shape(vector)[1:] == (1,):
        vector = np.ravel(vector)
    if positions is None or len(vector) != len(index):
        return vector
    values = np.asarray(vector)
    return values[positions] if values.ndim == 1 else values[np.ix_(positions, positions)]


def without_columns(model: LinearModel, view: PatsyView, drop_cols: Any) -> LinearModel:
    """The model without these columns, which must make up whole terms."""
    places = np.flatnonzero(np.isin(view.names, list(drop_cols)))
    dropped, terms = set(view.order[places].tolist()), model.design.layout.terms
    for term in terms:
        if not (dropped.isdisjoint(term.columns) or dropped.issuperset(term.columns)):
            raise BetahatError(
                f"drop_cols names only some columns of {view.term_name(term)}. Merge those levels "
                "with the reference level in the data, or drop the whole term."
            )
    note = f"Without {listing([view.names[place] for place in places])}."
    left = [term for term in terms if dropped.isdisjoint(term.columns)]
    return submodel(model, left, note) if dropped else model
