"""ANOVA tables of Types 1, 2 and 3, from the stored R factor.

Type 1 reads the response's effects on each term's columns. Types 2 and 3 test linear hypotheses,
of which only the estimable part counts; that equals comparing the two models, and it carries over
to a robust covariance.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from betahat.anova.grid import Grid, cell_index, cell_labels
from betahat.arrays import Array, kronecker, ratio
from betahat.design.spec import Subterm
from betahat.errors import ModelError, listing, missingness_note, require_choice, warn
from betahat.estimate.fitting import saturation_advice
from betahat.estimate.model import Model
from betahat.inference import linear
from betahat.inference.fixed_effects import absorbed_note
from betahat.inference.hypotheses import covariance_note
from betahat.inference.linear import Functions, Wald
from betahat.inference.summary import call_line
from betahat.report import numbers
from betahat.report.document import Excerpt, Line
from betahat.report.table import F_HEADINGS, Look, Table, notes
from betahat.solvers.householder import triangularise
from betahat.solvers.rank import dependence

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
TYPE_TITLES = {
    1: "sequential",
    2: "each term after all that do not contain it",
    3: "each term after all others",
}


def read_type(argument: str, value: Any) -> int:
    require_choice(argument, value, _TYPES)
    return _TYPES[value]


def anova(model: Model, kind: int) -> "AnovaTable":
    model.require_unrestricted("An ANOVA table")
    table, reason = _table(model, kind)
    if reason is not None:
        warn(reason)
    return table


def overview(model: Model) -> Table | None:
    """The table by which a fit from ``aov`` shows itself; None for other fits."""
    if model.sample is not None:
        from_aov = model.sample.fit_options.all_factors
    else:
        specs = (variable.spec for variable in model.design.inputs.values())
        from_aov = any(spec.as_factor and spec.name.strip("`") == spec.column for spec in specs)
    solution = model.solution
    if not from_aov or solution.restrictions is not None or solution.inequalities is not None:
        return None
    return _table(model, 1 if model.covariance is None else 2, of_fit=True)[0]


def _table(model: Model, kind: int, of_fit: bool = False) -> tuple["AnovaTable", str | None]:
    """With the reason for any tests that are missing. ``of_fit`` is for a bare fit's display."""
    if kind == 1:
        tests = list(_type1(model))
    else:
        tests = [linear.wald(model, *pair) for pair in term_hypotheses(model, kind)]
    frame = _frame(model, tests)
    reason = model.undefined_reason()
    if reason is not None:
        reason += saturation_advice(model)
    elif any(test.df and math.isnan(test.statistic) for test in tests):
        reason = linear.SINGULAR_COVARIANCE
    idle = [name for name, test in zip(frame.index, tests) if not test.df]
    shown = ["df", "statistic", "p_value"]
    if model.covariance is None:
        shown[1:1] = ["sum_sq", "mean_sq"]
    cells = {
        "sum_sq": numbers.format_beside_largest(frame["sum_sq"], 5),
        "mean_sq": numbers.format_beside_largest(frame["mean_sq"], 5),
        "statistic": numbers.format_column(frame["statistic"], 5, decimals=4),
        "p_value": numbers.format_p_values(frame["p_value"], 4),
    }
    before = [
        Line(f"Analysis of Variance Table (Type {kind}: {TYPE_TITLES[kind]})", "title"),
        Line(f"Response: {model.response}", "heading"),
    ]
    if of_fit:
        before[:0] = [Line("Call:", "heading"), call_line(model)]
    after = notes(
        None
        if model.covariance is None
        else f"Wald tests on {model.df_inference} df. {covariance_note(model)}",
        f"Wholly confounded with other terms, so with no df: {listing(idle, 20, quote=False)}."
        if idle
        else None,
        missingness_note(model.totals.n_dropped),
        reason,
        absorbed_note(model),
        *model.notes,
        "anova(type=) has the other types, and summary() the coefficients." if of_fit else None,
    )
    scores, source = [*frame["p_value"].iloc[:-1], -math.inf], f".anova({kind})" if of_fit else ""
    excerpt = Excerpt(scores, "those with the smallest p-values", source=source)
    look = Look(shown, F_HEADINGS, cells, blank="", excerpt=excerpt)
    return AnovaTable(frame, before, after, look), reason


class AnovaTable(Table, kind="anova"):
    """An ANOVA table. `to_frame` has the effect sizes too."""

    def effect_sizes(self) -> Table:
        """Eta squared, partial eta squared and omega squared of each term, as a table."""
        frame = self._frame[["eta_sq", "partial_eta_sq", "omega_sq"]].iloc[:-1]
        return Table(frame, [Line("Effect sizes", "title")])


def _frame(model: Model, tests: list[Wald]) -> pd.DataFrame:
    layout = model.design.layout
    rows = [*tests, Wald(model.df_resid, model.solution.resid_norm, math.nan, math.nan)]
    df, lengths, statistic, p_value, _ = map(np.array, zip(*rows))
    # Without an intercept the first factor's sum of squares includes the mean's.
    total = (
        model.centred_length
        if layout.has_intercept or layout.constant_absorbed
        else model.r_factor.uncentred_length
    )
    shares = ratio(lengths, total) ** 2
    of_terms, error_share = np.append(shares[:-1], np.nan), ratio(shares[-1], df[-1])
    sum_sq = np.array([length * length for length in lengths.tolist()])
    columns = {
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": ratio(sum_sq, df),
        "statistic": statistic,
        "p_value": p_value,
        "eta_sq": of_terms,
        "partial_eta_sq": ratio(of_terms, of_terms + shares[-1]),
        "omega_sq": (of_terms - df * error_share) / (1 + error_share),
    }
    return pd.DataFrame(columns, index=[*(term.name for term in layout.predictors), "Residuals"])


def _type1(model: Model) -> Iterator[Wald]:
    if model.covariance is not None:
        raise ModelError("Sequential (Type 1) tests have no robust form. Use type=2 or type=3.")
    r_factor = model.r_factor
    effects = triangularise(r_factor.original[:, np.append(r_factor.independent, r_factor.width)])[
        :-1, -1
    ]
    for term in model.design.layout.predictors:
        own = effects[np.isin(r_factor.independent, term.columns)]
        yield linear.wald_in_basis(model, None, own) if len(own) else linear.NO_TEST


def term_hypotheses(model: Model, kind: int) -> Iterator[tuple[Functions, int]]:
    """For each term but the intercept, the arguments of `linear.wald` for its Type 2 or 3 test."""
    return _type2(model) if kind == 2 else _type3(model)


def _type2(model: Model) -> Iterator[tuple[Functions, int]]:
    terms = model.design.layout.predictors
    interactions = [term for term in terms if len(term.variables) > 1]
    for term in terms:
        above = np.concatenate(
            [term.columns[:0], *(t.columns for t in interactions if t.contains(term))]
        )
        own = _are_zero(model, np.append(above, term.columns)).take(
            np.arange(len(above), len(above) + len(term.columns))
        )
        functions, places = linear.estimable_part(
            model.solution, linear.stack(_are_zero(model, above), own)
        )
        yield functions, int(np.sum(places < len(above)))


def _are_zero(model: Model, columns: Array) -> Functions:
    """Functions that vanish together with these coefficients, with their mutual centring undone."""
    centering, count = model.r_factor.centering, len(columns)
    rows = np.zeros((count, model.design.width + 1))
    rows[np.arange(count), columns] = 1.0
    if rows[:, centering.parents].any():
        outside = centering.after(rows)
        among = outside[:, columns]
        outside[:, columns] = 0.0
        rows += np.linalg.solve(among, outside) if outside.any() else 0.0
    return Functions(rows[:, :-1], -rows[:, -1])


def _type3(model: Model) -> Iterator[tuple[Functions, int]]:
    """Under sum-to-zero coding a term's coefficients vanish with contrasts of marginal means."""
    grid, layout = Grid(model), model.design.layout
    _require_filled(grid)
    by_numerics: dict[frozenset[str], list[Subterm]] = {}
    for subterm in layout.subterms:
        by_numerics.setdefault(frozenset(subterm.numerics), []).append(subterm)
    for term in layout.predictors:
        kin = by_numerics.get(frozenset(term.variables).difference(layout.factors), [])
        if any(subterm.factors for subterm in kin):
            matrix = np.vstack([_contrasts(grid, subterm, kin) for subterm in term.subterms])
            functions = linear.of_params(model.solution, matrix[dependence(matrix.T)[0]])
        else:
            functions = _are_zero(model, term.columns)
        yield linear.estimable_part(model.solution, functions)[0], 0


def _contrasts(grid: Grid, subterm: Subterm, kin: list[Subterm]) -> Array:
    """Contrasts of the marginal means of each slope, where ``kin`` hold the same slopes."""
    contrast = _cell_contrasts(grid, subterm)
    means = np.zeros((contrast.shape[1], grid.design.width))
    slopes = np.full(grid.design.width, -1)
    for other in kin:
        means[:, other.columns] = grid.average(other, subterm.factors)
        slopes[other.columns] = _slope_numbers(grid, other)
    differences = contrast @ means
    differences[np.abs(differences) < 1e-12 * (np.abs(contrast) @ np.abs(means))] = 0.0
    return np.vstack([differences * (slopes == slope) for slope in range(slopes.max() + 1)])


def _cell_contrasts(grid: Grid, subterm: Subterm) -> Array:
    """Weights on the cells that the nesting allows, summing to zero along each reduced factor."""
    one, sizes = np.ones((1, 1)), subterm.sizes
    reduced = [axis for axis, name in enumerate(subterm.factors) if name not in subterm.full]
    possible = grid.possible(subterm.factors)
    if possible.all():
        steps = (np.diff(np.eye(size), int(axis in reduced), 0) for axis, size in enumerate(sizes))
        return kronecker([one, *steps])
    sums = [
        kronecker(
            [
                np.ones((1, size)) if axis == along else np.eye(size)
                for axis, size in enumerate(sizes)
            ]
        )
        for along in reduced
    ]
    weights = dependence(np.vstack([np.zeros(len(possible)), *sums])[:, possible])[2]
    contrast = np.zeros((weights.shape[1], len(possible)))
    contrast[:, possible] = weights.T
    return contrast


def _slope_numbers(grid: Grid, subterm: Subterm) -> Array:
    """Each column's product of numerics, numbered alike whatever order they were written in."""
    widths = [grid.design.variables[name].width for name in subterm.numerics]
    order = np.argsort(subterm.numerics)
    numbered = np.arange(math.prod(widths)).reshape([widths[i] for i in order])
    return numbered.transpose(np.argsort(order)).ravel(order="F")[subterm.product]


def _require_filled(grid: Grid) -> None:
    for term in grid.design.layout.predictors:
        names = grid.factors_of(term)
        if len(names) > 1 and (empty := grid.possible(names) & ~grid.occupied(names).ravel()).any():
            cells = cell_labels(cell_index(grid.design, names)[empty])
            raise ModelError(
                f"Type 3 tests are undefined, because {':'.join(names)} has empty cells: "
                f"{listing(cells, 10, quote=False)}. Use Type 2 (type=2), or drop the interaction."
            )
