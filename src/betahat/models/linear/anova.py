"""The sums of squares of a least-squares fit: its ANOVA table, and its lack of fit."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.analysis.anova import anova_title, origin_note, term_tests
from betahat.analysis.fixed_effects import absorbed_note
from betahat.analysis.groups import Groups
from betahat.analysis.tests import SINGULAR_COVARIANCE, FTest, confounding_note, covariance_note
from betahat.core.functions import Wald
from betahat.errors import LimitError, ModelError, missingness_note, warn
from betahat.inputs.data.columns import NUMERIC_KINDS
from betahat.inputs.data.levels import unify_rounding
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.models.linear.fitting import saturation_advice
from betahat.models.linear.model import LinearModel
from betahat.models.linear.summary import linear_call
from betahat.numerics.arrays import Array, norm, ratio
from betahat.output import numbers
from betahat.output.document import Block, Excerpt, Line, Phrase
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes


def anova(model: LinearModel, kind: int) -> "AnovaTable":
    model.require_unrestricted("An ANOVA table")
    table, reason = _table(model, kind)
    if reason is not None:
        warn(reason)
    return table


def overview(model: LinearModel) -> Table | None:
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


def _table(model: LinearModel, kind: int, of_fit: bool = False) -> tuple["AnovaTable", str | None]:
    """With the reason for any tests that are missing. ``of_fit`` is for a bare fit's display."""
    tests = term_tests(model, kind)
    frame = _frame(model, tests)
    reason = model.undefined_reason()
    if reason is not None:
        reason += saturation_advice(model)
    elif any(test.df and math.isnan(test.statistic) for test in tests):
        reason = SINGULAR_COVARIANCE
    idle = [name for name, test in zip(frame.index, tests) if not test.df]
    shown = ["df", "statistic", "p_value"]
    if model.covariance is None:
        shown[1:1] = ["sum_sq", "mean_sq"]
    elif model.covariance.moments is not None:  # CR2, whose df differ by term
        frame.insert(1, "df_denom", [*(test.df_denom for test in tests), math.nan])
        shown.insert(1, "df_denom")
    cells = {
        "sum_sq": numbers.format_beside_largest(frame["sum_sq"], 5),
        "mean_sq": numbers.format_beside_largest(frame["mean_sq"], 5),
        "statistic": numbers.format_column(frame["statistic"], 5, decimals=4),
        "p_value": numbers.format_p_values(frame["p_value"], 4),
    }
    before = anova_title("Analysis of Variance Table", kind, model)
    if of_fit:
        before[:0] = [Line("Call:", "heading"), linear_call(model)]
    after = notes(
        covariance_note(model)
        if model.covariance is None or "df_denom" in frame
        else f"Wald tests on {model.df_inference} df. {covariance_note(model)}",
        origin_note(model, kind),
        confounding_note(idle, model),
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


class AnovaTable(Table):
    """An ANOVA table. `to_frame` has the effect sizes too."""

    def effect_sizes(self) -> Table:
        """Eta squared, partial eta squared and omega squared of each term, as a table."""
        frame = self._frame[["eta_sq", "partial_eta_sq", "omega_sq"]].iloc[:-1]
        return Table(frame, [Line("Effect sizes", "title")])


def _frame(model: LinearModel, tests: list[Wald]) -> pd.DataFrame:
    layout = model.design.layout
    rows = [*tests, Wald(model.df_resid, model.solution.resid_norm, math.nan, math.nan)]
    df, lengths, statistic, p_value, _ = map(np.array, zip(*rows))
    # Without an intercept the first factor's sum of squares includes the mean's.
    total = (
        model.centered_length
        if layout.has_intercept or layout.constant_absorbed
        else model.r_factor.uncentered_length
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


# The F test of a model against pure error: the scatter among rows with equal predictors.
#
# The fit is constant within each such group of rows. So the residuals' sum of squares splits into
# that about the groups' means, which is pure error, and that of the means, which is lack of fit.


class _Replicates(NamedTuple):
    """The residuals in k groups of rows."""

    predictors: Array  # (k, columns): the values that each group shares
    groups: Groups

    @classmethod
    def of(cls, model: LinearModel, rows: Rows) -> "_Replicates":
        distinct, codes = _distinct(_predictors(model.design, rows))
        return cls(distinct, Groups.of(codes, len(distinct), model.residuals_of(rows), rows))

    def merge(self, other: "_Replicates") -> "_Replicates":
        distinct, codes = _distinct(np.vstack([self.predictors, other.predictors]))
        if len(distinct) > limits.REPLICATE_GROUPS:
            raise LimitError(
                f"The predictors take more than {limits.REPLICATE_GROUPS:,} distinct values, which "
                "is the limit of lack_of_fit() in chunks. Fit a sample that fits in memory."
            )

        def renumbered(groups: Groups, places: Array) -> Groups:
            return Groups(*(np.bincount(places, field, len(distinct)) for field in groups))

        mine, theirs = np.split(codes, [len(self.predictors)])
        groups = renumbered(self.groups, mine).merge(renumbered(other.groups, theirs))
        return _Replicates(distinct, groups)


def _predictors(design: Design, rows: Rows) -> Array:
    """A variable's columns of the data stand for it where they can: x = ±1 differ, in x² too."""
    columns: dict[tuple[str, str], Array] = {}
    for name in {name: None for term in design.layout.predictors for name in term.variables}:
        variable = design.variables[name]
        sources = variable.spec.all_columns()
        numeric = sources and all(design.kinds.get(n) in NUMERIC_KINDS for n in sources)
        if numeric and variable.levels is None and not variable.reads_other_rows:
            columns |= {("column", n): rows.pick(rows.frame.column(n).values) for n in sources}
        else:
            columns["variable", name] = rows.values[name]
    return np.column_stack([np.empty((rows.size, 0)), *columns.values()])


def _distinct(matrix: Array) -> tuple[Array, Array]:
    """The distinct rows, and each row's place among them."""
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        column_codes, values = pd.factorize(unify_rounding(column), use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + column_codes)[0]
    examples = np.empty(codes.max() + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return matrix[examples], codes


def lack_of_fit(model: LinearModel) -> FTest:
    model.require_unabsorbed("The lack-of-fit test")
    model.require_no_inequalities("The lack-of-fit test")
    if model.covariance is not None or model.totals.weighting == "gls":
        raise ModelError(
            "Pure error assumes independent errors of equal or known variance, so this test has no "
            "robust or GLS form. Use the plain fit, or add terms and test them with f_test()."
        )
    if (reason := model.undefined_reason()) is not None:
        raise ModelError(reason)
    reduce = partial(_Replicates.of, replace(model, sample=None, unrestricted=None))
    sample = model.require_sample("The lack-of-fit test")
    groups = sample.fold(model.design, reduce, _Replicates.merge, label="Pure error").groups
    df_pure = model.totals.nobs - len(groups.counts)
    df_lack = model.df_resid - df_pure
    pure, lack = norm(groups.lengths), norm(groups.means * np.sqrt(groups.total_weights))
    if not df_pure:
        raise ModelError(
            "No two rows have the same predictors, so there is no pure error. See the test of "
            "linearity in check(), or compare() the fit with a larger one."
        )
    if df_lack <= 0:
        raise ModelError(
            "The model has a coefficient for each distinct set of predictors, so it cannot lack "
            "fit. Test a smaller model."
        )
    if pure <= 1e-13 * model.total_length:
        raise ModelError(
            "Rows with the same predictors all have the same response, so there is no pure error. "
            "They may be duplicates and not replicates."
        )
    statistic = (lack / pure) ** 2 * df_pure / df_lack
    before: list[Block] = [Line(f"Lack of fit of {model.response}, against pure error", "title")]
    for name, length, df in (("Lack of fit", lack, df_lack), ("Pure error", pure, df_pure)):
        sum_sq = numbers.format_number(0.0 if length < 1e-11 * pure else length * length, 5)
        before.append(Line(Phrase(f"{name}: sum of squares ", sum_sq, f" on {df} df")))
    remark = (
        f"The predictors take {len(groups.counts):,} distinct values. A small p-value says that "
        "the model misses the means at some of them."
    )
    return FTest(statistic, df_lack, df_pure, before, notes(remark, covariance_note(model)))
