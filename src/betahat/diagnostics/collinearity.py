"""Variance inflation and condition indices, from the R factor alone."""

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from betahat.arrays import Array, norms
from betahat.diagnostics.columns import Centred, left_out_note, uncentred, weights_note
from betahat.errors import ModelError, listing
from betahat.estimate.model import Model
from betahat.report import numbers
from betahat.report.document import WHOLE, Block, Excerpt, Grid, Line
from betahat.report.table import Look, Table, grid_of, notes
from betahat.solvers.householder import triangularise

MODERATE_VIF, SEVERE_VIF = 5, 10
_LARGE_INDEX = 30
_LARGE_PROPORTION = 0.5
# With more columns the matrix of proportions is mostly zeros, and its large entries are listed.
_WIDEST_MATRIX = 6
_LISTED_INDEX, _LISTED_PROPORTION = 10, 0.3
_FEWEST_DIMENSIONS, _MOST_DIMENSIONS, _MOST_COEFFICIENTS = 3, 8, 5


def inflation(centred: Centred) -> pd.DataFrame:
    """By term: ``df``, the generalised ``vif``, and ``per_df``, its df-th root.

    The generalised VIF is the determinant of the term's block of the centred cross-products times
    that of its block of their inverse. For one column that is 1 / (1 - R²).
    """
    terms, (independent, matrix, inverse) = centred.model.design.layout.predictors, centred.square
    if (absorbed := centred.model.absorbed) is not None:  # their overlap with a term counts too
        matrix = absorbed.centred_original(centred.model.design)[:, independent]
    counts, logs = np.zeros(len(terms), dtype=int), np.full(len(terms), np.inf)
    for place, term in enumerate(terms):
        own = np.isin(independent, term.columns)
        if own.any():
            lengths = norms(matrix[:, own])
            volumes = _log_volume(matrix[:, own] / lengths) + _log_volume(inverse[own].T * lengths)
            counts[place], logs[place] = own.sum(), max(2 * volumes, 0.0)
    with np.errstate(over="ignore"):
        columns = {"df": counts, "vif": np.exp(logs), "per_df": np.exp(logs / counts.clip(1))}
    return pd.DataFrame(columns, index=[term.name for term in terms])


def _log_volume(columns: Array) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(np.abs(triangularise(columns).diagonal())).sum())


def vif(model: Model) -> Table:
    model.require_unrestricted("Variance inflation")
    layout = model.design.layout
    if not layout.predictors:
        raise ModelError("Variance inflation needs a predictor, and this model has none.")
    centred = Centred(model).require_digits(model.response)
    found = inflation(centred)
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
        left_out_note(model, centred.left_out),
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


def _origin_note(model: Model) -> str | None:
    if all(len(term.variables) < 2 for term in model.design.layout.terms):
        return None
    return "With interactions, the values depend on the variables' origins and the factors' coding."


def collinearity(model: Model, center: bool) -> Table:
    """Belsley's table: the singular values of the columns scaled to unit length."""
    model.require_unrestricted("The collinearity table")
    model.require_unabsorbed("The collinearity table")
    if center:
        centred = Centred(model).require_digits(model.response)
        (independent, matrix, inverse), left_out = centred.square, centred.left_out
    else:
        (independent, matrix, inverse), left_out = uncentred(model), model.r_factor.aliased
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
