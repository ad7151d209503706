"""The F test of a model against pure error: the scatter among rows with equal predictors.

The fit is constant within each such group of rows. So the residuals' sum of squares splits into
that about the groups' means, which is pure error, and that of the means, which is lack of fit.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from betahat import limits
from betahat.anova.groups import Groups
from betahat.arrays import Array, norm
from betahat.data.columns import NUMERIC_KINDS
from betahat.design.rows import Rows
from betahat.design.spec import Design
from betahat.errors import LimitError, ModelError
from betahat.estimate.model import Model
from betahat.inference.distributions import f_p_value
from betahat.inference.hypotheses import FTest, require_no_inequalities
from betahat.report import numbers
from betahat.report.cells import Phrase
from betahat.report.document import Block, Line
from betahat.report.table import notes


class _Replicates(NamedTuple):
    """The residuals in k groups of rows.

    Attributes
    ----------
    predictors : ndarray, (k, columns)
        The values that each group shares.
    groups : Groups
    """

    predictors: Array
    groups: Groups

    @classmethod
    def of(cls, model: Model, rows: Rows) -> "_Replicates":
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
        own, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    examples = np.empty(codes.max() + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return matrix[examples], codes


def lack_of_fit(model: Model) -> FTest:
    model.require_unabsorbed("The lack-of-fit test")
    require_no_inequalities(model, "The lack-of-fit test")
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
        sum_sq = numbers.format_number(length * length, 5)
        before.append(Line(Phrase(f"{name}: sum of squares ", sum_sq, f" on {df} df")))
    remark = (
        f"The predictors take {len(groups.counts):,} distinct values. A small p-value says that "
        "the model misses the means at some of them."
    )
    p_value = float(f_p_value(statistic, df_lack, df_pure))
    return FTest(statistic, df_lack, df_pure, p_value, before, notes(remark))
