"""F tests between nested least-squares fits, after making sure that they are nested."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from betahat.analysis import hypotheses
from betahat.analysis.basis import orthonormal_blocks
from betahat.analysis.tests import covariance_note
from betahat.core.absorbing.effects import Absorbed
from betahat.core.absorbing.equations import less_effects, random_effects
from betahat.core.estimate import Estimate
from betahat.core.functions import fixed_by
from betahat.core.names import Key, name_key
from betahat.errors import ModelError
from betahat.inputs.design import blocks
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import InMemory
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, nonzero, norm, norms, ratio
from betahat.numerics.distributions import f_p_value
from betahat.output.document import Line
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes


def compare_nested(models: Sequence[LinearModel]) -> Table:
    if len(models) < 2:
        raise ModelError("Give at least two fits to compare. For one, use fit.anova().")
    if any(model.covariance is not None for model in models):
        raise ModelError(
            "Sums of squares cannot be compared under a robust covariance. Use f_test() on the "
            "larger fit."
        )
    for model in models:
        model.require_no_inequalities("The F test between models")
    models = sorted(models, key=lambda model: model.rank)
    for small, large in pairwise(models):
        _require_nested(small, large)
    df_resid, ssr = np.array([m.df_resid for m in models]), np.array([m.ssr for m in models])
    lengths = np.array([model.solution.resid_norm for model in models])
    df, gains = np.append(np.nan, -np.diff(df_resid)), np.maximum(-np.diff(lengths), 0.0)
    roots = np.append(np.nan, np.sqrt(gains) * np.sqrt(lengths[:-1] + lengths[1:]))
    roots[df == 0] = 0.0
    sum_sq = [root * root for root in roots.tolist()]
    statistic = ratio(ratio(roots, models[-1].sigma) ** 2, df)
    columns = {"df_resid": df_resid, "ssr": ssr, "df": df, "sum_sq": sum_sq, "statistic": statistic}
    frame = pd.DataFrame(
        columns | {"p_value": f_p_value(statistic, df, df_resid[-1])},
        pd.RangeIndex(1, len(models) + 1),
    )
    before = [Line("Analysis of Variance Table", "title")]
    before += [
        Line(f"Model {number}: {describe(model)}", "code") for number, model in enumerate(models, 1)
    ]
    after = notes(covariance_note(models[-1]), models[-1].undefined_reason())
    return Table(frame, before, after, Look(headings=F_HEADINGS, blank=""))


def describe(model: Estimate) -> str:
    held = model.solution.restrictions
    return model.design.formula + ("" if held is None else f", with {', '.join(held.labels)}")


def _require_nested(small: LinearModel, large: LinearModel) -> None:
    pair = f"{describe(small)!r} and {describe(large)!r}"
    if isinstance(small.sample, InMemory) and isinstance(large.sample, InMemory):
        order = require_same_rows(small, large, pair)
        nested = _spans(small, large, order)
    else:
        _require_same_totals(small, large, pair)
        if not (nested := terms_nest(small, large)):
            raise ModelError(
                f"{pair} are not nested term by term, and without the rows in memory nothing more "
                "can be verified. Use f_test() on the larger fit, or compare their aic or bic."
            )
    if not nested:
        raise ModelError(
            f"{pair} are not nested: neither is a special case of the other. Compare their aic "
            "or bic."
        )


def _other_rows(small: LinearModel, large: LinearModel, pair: str) -> ModelError:
    return ModelError(
        f"{pair} were fitted on different rows ({small.totals.nobs:,} and {large.totals.nobs:,}). "
        "If missing values are the cause, drop them from the data first."
    )


def require_same_rows(small: LinearModel, large: LinearModel, pair: str) -> Array | slice:
    """Returns where each of the larger model's rows is among the smaller one's."""
    one, other = small.rows(""), large.rows("")
    order: Array | slice = slice(None)
    labels, wanted = one.index(), other.index()
    if one.size != other.size:
        raise _other_rows(small, large, pair)
    same_response = np.array_equal(one.values[small.response], other.values[large.response])
    if not (same_response or labels.equals(wanted)):
        if not (labels.is_unique and wanted.is_unique and wanted.isin(labels).all()):
            raise _other_rows(small, large, pair)
        order = labels.get_indexer(wanted)
    if not np.allclose(
        one.values[small.response][order], other.values[large.response], rtol=1e-14, atol=0
    ):
        raise ModelError(
            f"{pair} have different responses, so their sums of squares cannot be compared."
        )
    for name in ("weights", "freq_weights", "whitener"):
        both = (getattr(rows, name) for rows in (one, other))
        mine, theirs = (np.asarray(1.0 if values is None else values) for values in both)
        if np.ndim(mine) + np.ndim(theirs) == 3 or not np.allclose(
            mine[order] if np.ndim(mine) else mine, theirs, rtol=1e-12, atol=0
        ):
            raise ModelError(f"{pair} have different weights. Fit both with the same.")
    return order


def _spans(small: LinearModel, large: LinearModel, order: Array | slice) -> bool:
    """Whether a random point of the smaller model's space lies in the larger one's."""
    one, rows = small.rows(""), large.rows("")
    mixture = np.random.default_rng(0).uniform(1, 2, small.solution.rank)
    direction = small.within_times(one, small.solution.cov_root_working @ mixture)
    size = norm(mixture)
    if small.absorbed is not None:
        direction, size = direction + random_effects(small.absorbed, one), size + 1
    difference = large.residuals_of(rows) - small.residuals_of(one)[order]
    sizes = (size, max(small.solution.resid_norm, 1e-6 * large.total_length))
    return all(
        length_outside(large, rows, vector) <= 1e-6 * size
        for vector, size in zip((direction[order], difference), sizes)
    )


def length_outside(model: LinearModel, rows: Rows, vector: Array) -> float:
    """The weighted length of what the model's columns leave of a vector."""
    counts = np.ones(rows.size) if rows.freq_weights is None else rows.freq_weights

    def whitened(values: Array) -> Array:
        return blocks.whiten(rows, values[:, None].copy(), slice(None))[:, 0]

    if model.absorbed is not None:
        vector = less_effects(model.absorbed, rows, vector)
    weighted = whitened(vector) * counts
    coordinates = sum(weighted[part] @ block for part, block in orthonormal_blocks(model, rows))
    rest = vector - model.within_times(rows, model.solution.cov_root_working @ coordinates)
    return norm(whitened(rest) * np.sqrt(counts))


def _require_same_totals(small: LinearModel, large: LinearModel, pair: str) -> None:
    """Without rows: the counts, and the response's and shared columns' sums, must agree."""
    if small.totals.nobs != large.totals.nobs:
        raise _other_rows(small, large, pair)
    if not math.isclose(
        small.totals.log_weights, large.totals.log_weights, rel_tol=1e-9, abs_tol=1e-9
    ):
        raise ModelError(f"{pair} have different weights. Fit both with the same.")
    if small.response != large.response:
        raise ModelError(
            f"{pair} have different responses, so their sums of squares cannot be compared."
        )
    if small.design.offsets != large.design.offsets:
        raise ModelError(
            f"{pair} have different offsets, which can be compared only with the rows in memory."
        )
    shared = [
        (name, place, other)
        for place, (name, other) in enumerate(zip(small.design.layout.names, _places(small, large)))
        if other is not None
    ]
    names, *columns = zip(*shared, ("", -2, -2))
    one, other = (model.pooled[:, [*places, -1]] for model, places in zip((small, large), columns))
    lengths = nonzero(np.maximum(norms(one), norms(other)))
    one, other = one / lengths, other / lengths
    differs = np.abs(one.T @ one - other.T @ other) > 1e-10
    if differs[-2:, -2:].any():
        raise _other_rows(small, large, pair)
    if differs.any():
        # A changed column alters its products with all the others, and theirs only with it.
        raise ModelError(
            f"{pair} are not nested: {names[differs[:-2].sum(axis=1).argmax()]} has other values "
            "in one than in the other. Check that the data, and any constants or knots, are the "
            "same; or compare their aic or bic."
        )


def _places(small: LinearModel, large: LinearModel) -> list[int | None]:
    """Where the larger model has each of the smaller one's coefficients, in any spelling."""
    names = large.design.layout.names
    spelt = {name: place for place, name in enumerate(names)}
    keyed = {name_key(name): place for name, place in spelt.items()}
    return [spelt.get(name, keyed.get(name_key(name))) for name in small.design.layout.names]


def _counterparts(small: Design, large: Design) -> dict[str, str]:
    """The variable of the larger model that spans each of the smaller one's, where one does."""
    found: dict[str, str] = {}
    for name, variable in small.inputs.items():
        for other, wider in large.inputs.items():
            if wider.levels is None:
                spans = variable.levels is None and variable.width <= wider.width
            else:  # a factor spans any function of its column, such as a slope
                spans = set(variable.levels or ()) <= set(wider.levels)
            is_factor = wider.levels is not None
            if spans and name_key(name, is_factor) == name_key(other, is_factor):
                found[name] = name if found.get(name) == name else other
    return found


def _absorbed_nest(small: LinearModel, large: LinearModel) -> bool:
    """Each absorbed factor must lie within one of the larger model's, with the same groups."""
    if small.absorbed is None or large.absorbed is None:
        return small.absorbed is None
    narrow, wide = _group_weights(small.absorbed), _group_weights(large.absorbed)
    for term, weights in narrow.items():
        finer = next((other for other in wide if set(term) <= set(other)), None)
        if finer is None:
            return False
        summed = wide[finer].groupby(level=[finer.index(part) for part in term]).sum()
        if set(summed.index) != set(weights.index) or not np.allclose(
            summed[weights.index], weights, rtol=1e-9, atol=0
        ):
            return False
    # Groups of equal labels and sizes may still have other members. The response tells.
    left, less = (norm(model.r_factor.original[:, -1]) for model in (small, large))
    rounding = 1e-8 * small.total_length
    return less <= left + rounding and (narrow.keys() != wide.keys() or left <= less + rounding)


def _group_weights(absorbed: Absorbed) -> "dict[tuple[Key, ...], pd.Series[float]]":
    """For each factor, with its variables in one order, the total weight of each level."""
    found = {}
    for factor, term in enumerate(absorbed.levels.terms):
        keys = [name_key(name, factors=True) for name in term]
        weights = pd.Series(absorbed.weights[factor], absorbed.levels.index(factor))
        order = sorted(range(len(keys)), key=keys.__getitem__)
        found[tuple(sorted(keys))] = weights.reorder_levels(order) if len(keys) > 1 else weights
    return found


def terms_nest(small: LinearModel, large: LinearModel) -> bool:
    """Without rows: each term must lie within one of the larger model's, as restricted."""
    if not _absorbed_nest(small, large):
        return False
    factors, same = set(large.design.layout.factors), _counterparts(small.design, large.design)
    within = all(
        (not term and (large.absorbed is not None or large.r_factor.spans_constant()))
        or any(
            term <= set(other.variables) <= term | factors for other in large.design.layout.terms
        )
        for term in ({same.get(n) for n in t.variables} for t in small.design.layout.terms)
    )
    mine, theirs = hypotheses.restrictions_of(small), hypotheses.restrictions_of(large)
    if theirs is None or not within:
        return within
    if None in (places := _places(small, large)):
        return False
    # The smaller model has the other coefficients at zero, so only its own columns matter.
    needed = np.column_stack([theirs.matrix[:, np.array(places, dtype=int)], theirs.values])
    if mine is None:
        return not needed.any()
    return bool(fixed_by(np.column_stack(mine[:2]), needed).all())
