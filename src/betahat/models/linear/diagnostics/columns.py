"""How the columns relate to each other, from the R factor alone: collinearity and correlation."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.analysis.coefficients import params_of
from betahat.errors import ModelError, listing, warn
from betahat.inputs.design.spec import Term
from betahat.lazy import lazy
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array, norm, norms, ratio
from betahat.numerics.householder import invert, triangularise
from betahat.numerics.rank import echelon
from betahat.output import numbers
from betahat.output.document import WHOLE, Block, Excerpt, Grid, Line, Phrase
from betahat.output.look import Look, grid_of
from betahat.output.table import Table, notes

# Centring a column that the fit did not centre leaves rounding of about eps times its length.
_CONSTANT, _TOO_FAR = 1e-14, 1e-9


class Square(NamedTuple):
    """A square root of the cross-products of r of the design's columns."""

    independent: Array  # (r,): those columns
    matrix: Array  # (r, r)
    inverse: Array  # (r, r)


def uncentered(model: LinearModel) -> Square:
    r_factor, independent = model.r_factor, model.r_factor.independent
    # This inverse was found on the centred columns, so it has digits that the matrix has lost.
    return Square(
        independent,
        r_factor.original[: r_factor.rank, independent],
        model.solution.cov_root_params[independent],
    )


class Centred:
    """The design's columns and then the response, less their weighted means.

    ``predictors`` are the places of all the design's columns but the intercept. A constant column
    is exactly zero. ``blurred`` names the columns whose variation the R factor has all but lost.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, r_factor, layout = model, model.r_factor, model.design.layout
        working = r_factor.centered(r_factor.matrix[:, :-1])
        working[:, norms(working) <= _CONSTANT * r_factor.lengths] = 0.0
        self.columns = r_factor.centering.inverse.after(working)
        sizes = r_factor.original_lengths.copy()
        # These were centred by a constant only, and undoing that could only add rounding.
        for span in [*(part.columns for part in layout.subterms if part.plain), slice(-1, None)]:
            self.columns[:, span], sizes[span] = working[:, span], r_factor.lengths[span]
        if not model.centered_length:
            self.columns[:, -1] = 0.0
        self.lengths = norms(self.columns)
        variation = np.zeros_like(sizes) if layout.has_intercept else norms(working)
        blurred = np.flatnonzero((variation > 0) & (variation < _TOO_FAR * sizes))
        self.blurred = [(*layout.names, model.response)[column] for column in blurred]
        self.predictors = np.arange(1 if layout.has_intercept else 0, r_factor.width)

    def require_digits(self, *unused: str) -> "Centred":
        if names := [name for name in self.blurred if name not in unused]:
            raise ModelError(
                f"The spread of {listing(names)} is too small beside its distance from zero to be "
                "recovered from a model without an intercept. Add one, or subtract a typical value."
            )
        return self

    @property
    def means(self) -> Array:
        r_factor = self.model.r_factor
        length = norm(r_factor.ones)
        return np.asarray((r_factor.ones / length) @ r_factor.original / length)

    @property
    def square(self) -> Square:
        """Of the predictors that depend neither on earlier ones nor on the constant."""
        return self._regression[0]

    @property
    def effects(self) -> Array:
        """The centred response in the rows of `square`, and then the length of its residual."""
        return self._regression[1]

    @lazy
    def _regression(self) -> tuple[Square, Array]:
        model, r_factor = self.model, self.model.r_factor
        if model.design.layout.has_intercept:
            independent, matrix, inverse = uncentered(model)
            effects = np.append(self.columns[1 : r_factor.rank, -1], model.solution.resid_norm)
            return Square(independent[1:], matrix[1:, 1:], inverse[1:, 1:]), effects
        triangle = triangularise(self.columns[:, np.append(r_factor.independent, -1)])
        matrix, independent, inverse = echelon(
            triangle, r_factor.rank, r_factor.lengths[r_factor.independent] * 100
        )
        effects = matrix[:, -1].copy()
        effects[-1] = abs(effects[-1]) if model.solution.resid_norm else 0.0
        return Square(
            r_factor.independent[independent], matrix[: len(independent), independent], inverse
        ), effects

    @property
    def left_out(self) -> Array:
        return np.setdiff1d(self.predictors, self.square.independent)


def left_out_note(model: LinearModel, columns: Array) -> str | None:
    if not len(columns):
        return None
    names = [model.design.layout.names[column] for column in columns]
    return (
        "Left out, as constant or an exact combination of earlier columns: "
        f"{listing(names, 10, quote=False)}."
    )


def response_label(model: LinearModel) -> str:
    """What the R factor's response column holds."""
    return " - ".join([model.response, *model.design.offsets])


def weights_note(model: LinearModel) -> str | None:
    return {
        "weights": "The rows are weighted as in the fit.",
        "gls": "The columns are whitened by the errors' covariance, as in the fit.",
    }.get(model.totals.weighting)


# Variance inflation and condition indices, from the R factor alone.


MODERATE_VIF, SEVERE_VIF = 5, 10
_LARGE_INDEX = 30
_LARGE_PROPORTION = 0.5
# With more columns the matrix of proportions is mostly zeros, and its large entries are listed.
_WIDEST_MATRIX = 6
_LISTED_INDEX, _LISTED_PROPORTION = 10, 0.3
_FEWEST_DIMENSIONS, _MOST_DIMENSIONS, _MOST_COEFFICIENTS = 3, 8, 5


def inflation(centered: Centred) -> pd.DataFrame:
    """By term: ``df``, the generalised ``vif``, and ``per_df``, its df-th root.

    The generalised VIF is the determinant of the term's block of the centred cross-products times
    that of its block of their inverse. For one column that is 1 / (1 - R²).
    """
    return _inflation(centered.model, centered.model.design.layout.predictors, centered.square)


def inflation_among(
    centered: Centred, terms: Sequence[Term], within: bool = False
) -> "pd.Series[float]":
    """``per_df`` if the model had only these terms; ``within`` any absorbed factors, if asked."""
    independent, matrix, _ = centered.square
    kept = np.isin(independent, np.concatenate([term.columns for term in terms]))
    triangle = triangularise(matrix[:, kept])
    model = centered.model.within if within else centered.model
    return _inflation(model, terms, Square(independent[kept], triangle, invert(triangle)))["per_df"]


def _inflation(model: LinearModel, terms: Sequence[Term], square: Square) -> pd.DataFrame:
    independent, matrix, inverse = square
    if model.absorbed is not None:  # their overlap with a term counts too
        matrix = model.absorbed.centered_original(model.design)[:, independent]
    counts, logs = np.zeros(len(terms), dtype=int), np.full(len(terms), np.inf)
    for place, term in enumerate(terms):
        members = np.isin(independent, term.columns)
        if members.any():
            lengths = norms(matrix[:, members])
            volumes = _log_volume(matrix[:, members] / lengths) + _log_volume(
                inverse[members].T * lengths
            )
            counts[place], logs[place] = members.sum(), max(2 * volumes, 0.0)
    with np.errstate(over="ignore"):
        columns = {"df": counts, "vif": np.exp(logs), "per_df": np.exp(logs / counts.clip(1))}
    return pd.DataFrame(columns, index=[term.name for term in terms])


def _log_volume(columns: Array) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(triangularise(columns).diagonal())).sum())


def vif(model: LinearModel) -> Table:
    model.require_unrestricted("Variance inflation")
    layout = model.design.layout
    if not layout.predictors:
        raise ModelError("Variance inflation needs a predictor, and this model has none.")
    centered = Centred(model).require_digits(model.response)
    found = inflation(centered)
    found["tolerance"] = 1 / found["vif"]
    found["flag"] = np.array([_flag(value) for value in found["per_df"]], dtype=object)
    general = bool((found["df"] > 1).any())
    look = Look(
        ["df", "vif", "tolerance", *(["per_df"] if general else []), "flag"],
        {"vif": "GVIF" if general else "VIF", "tolerance": "Tolerance"}
        | {"per_df": "GVIF^(1/Df)", "flag": ""},
        {name: numbers.format_rounded(found[name], 3) for name in ("vif", "per_df")}
        | {"tolerance": [_tolerance(value) for value in found["tolerance"]]},
        excerpt=Excerpt((-found["per_df"]).tolist(), "the most inflated terms"),
    )
    remarks = notes(
        "A term of several columns is flagged by GVIF^(1/Df)." if general else None,
        None
        if layout.has_intercept or layout.constant_absorbed
        else "The columns are centred, as if there were an intercept.",
        "Overlap with the absorbed factors counts too." if layout.constant_absorbed else None,
        left_out_note(model, centered.left_out),
        _origin_note(model),
        weights_note(model),
    )
    blocks = [Line("Variance inflation factors", "title"), *grid_of(found, look), *remarks]
    return Table(found[["df", "vif", "tolerance"]], blocks, look=None)


def _flag(value: float) -> str:
    return next((f"> {limit}" for limit in (SEVERE_VIF, MODERATE_VIF) if value > limit), "")


def _tolerance(value: float) -> str:
    return (
        numbers.format_rounded([value], 3)[0] if value >= 0.001 else numbers.format_number(value, 2)
    )


def _origin_note(model: LinearModel) -> str | None:
    if all(len(term.variables) < 2 for term in model.design.layout.terms):
        return None
    return "With interactions, the values depend on the variables' origins and the factors' coding."


def collinearity(model: LinearModel, center: bool) -> Table:
    """Belsley's table: the singular values of the columns scaled to unit length."""
    model.require_unrestricted("The collinearity table")
    model.require_unabsorbed("The collinearity table")
    if center:
        centered = Centred(model).require_digits(model.response)
        (independent, matrix, inverse), left_out = centered.square, centered.left_out
    else:
        (independent, matrix, inverse), left_out = uncentered(model), model.r_factor.aliased
    if not len(independent):
        raise ModelError("The collinearity table needs a predictor that varies.")
    left, values = _singular(matrix / norms(matrix))
    # From the inverse, since the right singular vectors lose their small entries to rounding.
    proportions = ((inverse / norms(inverse, axis=1)[:, None]) @ left).T ** 2
    names, indices = (
        [model.design.layout.names[column] for column in independent],
        values[0] / values,
    )
    frame = pd.DataFrame(
        np.column_stack([values**2, indices, proportions]),
        pd.RangeIndex(1, len(independent) + 1, name="dimension"),
        ["eigenvalue", "condition_index", *names],
    )
    remarks = notes(
        f"The columns are {'centred and' if center else 'not centred, but'} scaled to length 1.",
        *_dependencies(indices, proportions, names),
        left_out_note(model, left_out),
        weights_note(model),
    )
    title = Line("Condition indices and variance proportions", "title")
    show = _matrix if len(names) <= _WIDEST_MATRIX else _worst_dimensions
    return Table(frame, [title, *show(values, proportions, names), *remarks], look=None)


def _dimension_cells(values: Array, place: int) -> list[str]:
    index = numbers.format_rounded([values[0] / values[place]], 2)
    return [str(place + 1), numbers.format_number(values[place] ** 2), *index]


def _matrix(values: Array, proportions: Array, names: list[str]) -> list[Block]:
    rows = [
        [*_dimension_cells(values, place), *numbers.format_rounded(shares, 3)]
        for place, shares in enumerate(proportions)
    ]
    return [Grid(["", "Eigenvalue", "Index", *names], rows)]


def _worst_dimensions(values: Array, proportions: Array, names: list[str]) -> list[Block]:
    weak = int((values[0] > _LISTED_INDEX * values).sum())
    count = min(max(weak, _FEWEST_DIMENSIONS), _MOST_DIMENSIONS)
    rows, rules = list[list[str]](), set()
    for place in range(len(values))[::-1][:count]:
        shares = proportions[place]
        large = max(int((shares > _LISTED_PROPORTION).sum()), 2)  # a dependence takes two columns
        listed = np.argsort(-shares, kind="stable")[: min(large, _MOST_COEFFICIENTS)]
        entries = [[names[c], *numbers.format_rounded([shares[c]], 3)] for c in listed]
        if large > len(listed):
            entries.append([f"and {large - len(listed):,} more above {_LISTED_PROPORTION}", ""])
        rules.add(len(rows))
        rows.append([*_dimension_cells(values, place), *entries[0]])
        rows += [["", "", "", *entry] for entry in entries[1:]]
    header = ["", "Eigenvalue", "Index", "Coefficient", "Proportion"]
    return [
        Grid(header, rows, left=frozenset({3}), excerpt=WHOLE, rules=frozenset(rules - {0})),
        *notes(
            f"These are the {count} largest of {len(values):,} indices, each with its largest "
            "proportions; to_frame() has them all."
        ),
    ]


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors, and the values from the largest down."""
    left, values, _ = np.linalg.svd(matrix)
    if values[-1] < 1e-6 * values[0]:
        # Jacobi's method is slower, but keeps the digits of values that are tiny by scaling.
        values, left, _, work, _, _ = lapack.dgejsv(matrix, joba=2, jobr=0, jobp=0)
        values = values * (work[0] / work[1])
    return left, values


def _dependencies(indices: Array, proportions: Array, names: list[str]) -> list[str]:
    large = indices > _LARGE_INDEX
    if not large.any():
        return [f"No index is above {_LARGE_INDEX}."]
    # Dependencies of like strength share out a coefficient's variance, so they are read together.
    shares = proportions[large].sum(axis=0)
    involved = [name for name, share in zip(names, shares) if share > _LARGE_PROPORTION]
    return [
        f"An index above {_LARGE_INDEX} marks a near dependence. Such dimensions hold over half "
        f"the variance of: {listing(involved, 12, quote=False) or 'no coefficient'}."
    ]


# Means, standard deviations, correlations and what is built on them, from the R factor alone.


_WIDEST_PRINTED = 15


class Correlations(Table):
    """``mean, std, correlation, partial`` by column; the last two are with the response.

    Attributes
    ----------
    matrix : DataFrame
        The correlations among all the columns and the response.
    multiple : float
        The multiple correlation of the response with all the columns.
    """

    def __init__(
        self, frame: pd.DataFrame, matrix: Array, multiple: float, remarks: list[Block]
    ) -> None:
        super().__init__(frame, after=remarks, look=None)
        self.matrix = pd.DataFrame(matrix, frame.index, frame.index, copy=True)
        self.multiple, self._matrix = multiple, matrix

    def _blocks(self) -> list[Block]:
        frame, names = self._frame, list(self._frame.index)
        cells = [
            *([numbers.format_number(x, 5) for x in frame[name]] for name in ("mean", "std")),
            [*_rounded(frame["correlation"].to_numpy()[:-1]), ""],
            [*_rounded(frame["partial"].to_numpy()[:-1]), ""],
        ]
        scores = [*-frame["correlation"].abs().iloc[:-1], -math.inf]
        excerpt = Excerpt(scores, "the strongest simple correlations, and the response")
        blocks: list[Block] = [
            Line(f"Correlations with {names[-1]}", "title"),
            Grid(
                ["", "Mean", "Std. Dev.", "Simple", "Partial"],
                list(zip(names, *cells)),
                excerpt=excerpt,
            ),
            Line(Phrase("Multiple correlation: ", *_rounded([self.multiple])), "heading"),
        ]
        if len(names) > _WIDEST_PRINTED:
            blocks += notes("The correlations among the columns are in .matrix.")
        elif len(names) > 2:
            rows = [[name, *_rounded(row)] for name, row in zip(names, self._matrix)]
            blocks += [Line("Correlation matrix:", "heading"), Grid(["", *names], rows)]
        return [*blocks, *self._after]


def _rounded(values: Iterable[float]) -> list[str]:
    return numbers.format_rounded(values, 4)


def _require_deviations(model: LinearModel, what: str) -> None:
    if model.totals.weighting == "gls":
        raise ModelError(
            f"{what} needs the columns' standard deviations, which have no meaning when the rows "
            "are correlated. Use a fit from bh.ols."
        )


def correlations(model: LinearModel) -> Correlations:
    model.require_unrestricted("The correlation table")
    model.require_unabsorbed("The correlation table")
    _require_deviations(model, "The correlation table")
    centered, nobs, layout = Centred(model).require_digits(), model.totals.nobs, model.design.layout
    places = np.append(centered.predictors, -1)
    names = [*(layout.names[column] for column in centered.predictors), response_label(model)]
    lengths = centered.lengths[places]
    unit = ratio(centered.columns[:, places], lengths)
    matrix = np.clip(unit.T @ unit, -1, 1)
    np.fill_diagonal(matrix, np.where(lengths > 0, 1.0, np.nan))
    partial, means = np.full(len(centered.lengths), np.nan), centered.means[places]
    partial[centered.square.independent] = _partial(centered)
    # Precision weights have no scale, so they count as summing to the number of rows.
    deviations = lengths / norm(model.r_factor.ones)
    means[np.abs(means) < 1e-15 * deviations] = 0.0
    columns = {
        "mean": means,
        "std": deviations * (math.sqrt(nobs / (nobs - 1)) if nobs > 1 else math.nan),
        "correlation": matrix[:, -1].copy(),
        "partial": partial[places],
    }
    constant = [name for name, length in zip(names, lengths) if not length]
    undefined = lengths[-1] > 0 and np.isnan(partial[centered.square.independent]).any()
    remarks = notes(
        f"Constant, and so without correlations: {listing(constant, quote=False)}."
        if constant
        else None,
        left_out_note(model, centered.left_out),
        "A partial correlation is NaN where the other columns fit exactly." if undefined else None,
        None if layout.has_intercept else "The columns are centred, as if there were an intercept.",
        weights_note(model),
    )
    explained = norm(centered.effects[:-1])
    multiple = float(ratio(explained, math.hypot(explained, centered.effects[-1])))
    return Correlations(
        pd.DataFrame(columns, index=names), matrix, multiple if lengths[-1] else math.nan, remarks
    )


def _partial(centered: Centred) -> Array:
    """Of each independent column with the response, given the others."""
    inverse, effects, total = centered.square.inverse, centered.effects, centered.lengths[-1]
    added = (inverse / norms(inverse, axis=1)[:, None]) @ effects[:-1]
    unexplained = np.hypot(added, effects[-1])
    defined = (unexplained > 1e-11 * total) | (effects[-1] > 0)
    return ratio(added, np.where(defined & (total > 0), unexplained, 0.0))


def standardized_params(model: LinearModel) -> "pd.Series[float]":
    _require_deviations(model, "standardized_params")
    centered = Centred(model).require_digits()
    lengths = centered.lengths
    if model.absorbed is not None:
        lengths = norms(model.absorbed.centered_original(model.design))
    if not lengths[-1]:
        warn("The response is constant, so the standardized coefficients are NaN.")
    values = ratio(params_of(model) * lengths[:-1], lengths[-1])
    return pd.Series(values, model.design.layout.index()).iloc[centered.predictors]


def uncentered_tss(model: LinearModel) -> float:
    length = model.uncentered_length
    return length * length


def uncentered_rsquared(model: LinearModel) -> float:
    response, resid_norm = model.pooled[:, -2], model.solution.resid_norm
    if not response.any():
        warn("The response is zero throughout, so the uncentred R-squared is NaN.")
        return math.nan
    if model.solution.restrictions is not None or model.absorbed is not None:
        share = resid_norm / norm(response)
        return 1 - share * share
    explained = norm(response[: model.r_factor.rank])
    return float(ratio(explained, math.hypot(explained, resid_norm))) ** 2
