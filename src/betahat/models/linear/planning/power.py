"""The power of a planned experiment's F tests.

With n observations in each cell, a term's F statistic is noncentral. Its noncentrality is n times
the term's Type 3 sum of squares in the table of expected means, over σ².
"""

import math
from bisect import bisect_left
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.anova import term_tests
from betahat.analysis.tests import confounding_note
from betahat.errors import (
    BetahatError,
    FormulaError,
    ModelError,
    listing,
    quietly,
    require_alpha,
    warn,
)
from betahat.inputs.formula.scope import CallerScope
from betahat.inputs.reading import fit_options_from, has_strata
from betahat.models.linear.fitting import fit_quietly
from betahat.numerics.arrays import EPS, Array
from betahat.numerics.distributions import f_quantile
from betahat.output import canvas, numbers
from betahat.output.document import Line
from betahat.output.look import Look
from betahat.output.table import Table, notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_N = 10**9
_CERTAIN = 1e9  # a noncentrality at which the power is 1, and beyond which SciPy gives none


class Plan(NamedTuple):
    """One term's test, for any n in each cell."""

    df: int
    unit: float  # the noncentrality for n = 1
    cells: int
    rank: int
    alpha: float

    @property
    def fewest(self) -> int:
        """The least n that leaves df for error."""
        return self.rank // self.cells + 1

    def df_denom(self, n: float) -> float:
        return n * self.cells - self.rank

    def power(self, n: float) -> float:
        from scipy.stats import ncf

        if not self.df or math.isnan(n):
            return math.nan
        if not self.unit:
            return self.alpha
        critical = f_quantile(self.alpha, self.df, self.df_denom(n))
        return float(ncf.sf(critical, self.df, self.df_denom(n), min(n * self.unit, _CERTAIN)))

    def least_n(self, wanted: float) -> float:
        """NaN if no n up to `MOST_N` has that power."""
        enough = self.fewest
        while not self.power(enough) >= wanted:
            if enough == MOST_N:
                return math.nan
            enough = min(2 * enough, MOST_N)
        return bisect_left(range(enough), wanted, self.fewest, key=self.power)


class Power(Table):
    """The power of each term's test, from `power`."""

    _plans: list[tuple[Any, ...]]  # the fields of each `Plan`, as pickles hold plain state

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each term's power against n, with a dot for its row. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        plans, frame = [Plan(*fields) for fields in self._plans], self._frame
        first, last = plans[0].fewest, 2 * max([5, *frame["n"].dropna()])
        sizes: Array = np.unique(np.geomspace(first, last, 80).round())
        figure, ax = canvas.single(ax)
        lines = []
        for number, (plan, n) in enumerate(zip(plans, frame["n"])):
            style = canvas.line_style(number)
            lines += ax.plot(sizes, [plan.power(size) for size in sizes], **style)
            ax.plot(n, plan.power(n), "o", color=style["color"])
        if last > 50 * first:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:,.0f}")
        else:
            ax.locator_params(axis="x", integer=True)
        ax.set_ylim(0, 1.02)
        ax.grid(color=canvas.GUIDE, alpha=0.25)
        canvas.legend(ax, lines, canvas.legend_texts(list(frame.index)))
        title = f"Power of the F tests at the {canvas.percent(1 - plans[0].alpha)} level"
        canvas.describe(ax, title, "Observations in each cell", "Power")
        return figure


def power(
    formula: str,
    cells: Any,
    *,
    sigma: float,
    n: int | None = None,
    power: float | None = None,
    alpha: float = 0.05,
) -> Power:
    """The power of each term's F test in a planned experiment, or the size that gives a power.

    Parameters
    ----------
    formula : str
        The planned analysis, such as ``"mean ~ a * b"``, with the expected means on the left. As in
        `aov`, bare columns are factors, and ``I(dose)`` is a straight line. Each subject is
        measured once. The tests are of Type 3.
    cells : table
        A row for each cell, with its expected mean. Repeat a row to double its cell's size.
    sigma : float
        The standard deviation of observations within a cell.
    n : int, optional
        The number of observations in each cell.
    power : float, optional
        In place of ``n``: the power wanted. Each term then gets the least n that reaches it, or NaN
        if that is over 1e9.
    alpha : float
        The level of the tests.

    Returns
    -------
    Table
        By term: ``n, df, df_denom, noncentrality, power``. Its ``plot()`` draws power against n.

    Examples
    --------
    >>> import betahat as bh
    >>> cells = {"diet": ["old", "new"], "gain": [20, 21]}
    >>> bh.power("gain ~ diet", cells, sigma=1, power=0.9)["n"].to_dict()
    {'diet': 23}
    """
    _require_arguments(sigma, n, power, alpha)
    plans, misfit = _plans(formula, cells, float(sigma), alpha)
    if n is not None and n < next(iter(plans.values())).fewest:
        raise ModelError("With n=1 the terms leave no df for error. Raise n, or drop a term.")
    rows = {}
    for name, plan in plans.items():
        size = int(n) if n is not None else plan.least_n(power or 0)
        rows[name] = size, plan.df, plan.df_denom(size), size * plan.unit, plan.power(size)
    columns = ["n", "df", "df_denom", "noncentrality", "power"]
    frame = pd.DataFrame(list(rows.values()), list(rows), columns)
    hopeless = frame.index[frame["n"].isna() & (frame["df"] > 0)]
    reasons = [
        confounding_note(frame.index[frame["df"] == 0]),
        f"The means have no effect of {listing(hopeless, quote=False)}, or next to none, so no n "
        "gives that power."
        if len(hopeless)
        else None,
    ]
    for reason in filter(None, reasons):
        warn(reason)
    wanted = "" if power is None else f", the least that gives the term a power of {power:g}"
    after = notes(
        f"n is the size of each of the {plan.cells:,} cells{wanted}.",
        f"Type 3 F tests at alpha = {alpha:g}, with sigma = {sigma:g}.",
        "The means differ in ways that the formula leaves out. Those differences would swell the "
        "error, so the true power is lower."
        if misfit
        else None,
        *reasons,
    )
    texts = {name: numbers.format_rounded(frame[name], 3) for name in columns[3:]}
    texts["n"] = list(map(numbers.format_count, frame["n"]))
    look = Look(headings={"noncentrality": "Noncentrality", "power": "Power"}, cells=texts)
    table = Power(frame, [Line(f"Power for {formula}", "title")], after, look)
    table._plans = [tuple(plan) for plan in plans.values()]
    return table


def _require_arguments(sigma: Any, n: Any, power: Any, alpha: float) -> None:
    require_alpha(alpha)
    if not (isinstance(sigma, Real) and 0 < float(sigma) < math.inf):
        raise BetahatError(f"sigma={sigma!r} must be a positive number: the SD within a cell.")
    if (n is None) == (power is None):
        raise BetahatError("Give either n=, the size of each cell, or power=, the power wanted.")
    if n is not None and not (isinstance(n, Real) and 1 <= float(n) <= MOST_N and n % 1 == 0):
        raise BetahatError(f"n={n!r} must be a whole number of observations per cell, 1 to 1e9.")
    if power is not None and not (isinstance(power, Real) and alpha < float(power) < 1):
        raise BetahatError(f"power={power!r} must lie between alpha and 1, as 0.8 does.")


def _plans(formula: str, cells: Any, sigma: float, alpha: float) -> tuple[dict[str, Plan], bool]:
    """By term; and whether the formula fails to fit the means."""
    options = fit_options_from("power", {"missing": "raise"}, all_factors=True)
    scope = CallerScope()
    if has_strata(formula, options, scope) or "|" in str(formula):
        raise FormulaError(
            "bh.power takes no Error() or bar: each subject must be measured once. For a term "
            "between subjects or plots, sigma is the SD of their means, and n their number."
        )
    with quietly():  # a table of means has a level per row, which data should not
        model = fit_quietly(formula, cells, options, scope)
    if not (terms := model.design.layout.predictors):
        raise FormulaError("The formula has no term to test. Name some, as in 'mean ~ a * b'.")
    try:
        tests = term_tests(model, 3)
    except ModelError as error:
        cause = str(error).partition(". Use ")[0]
        raise ModelError(f"{cause}. Add a row for each, or drop the interaction.") from None
    rounding, count = 100 * EPS * model.r_factor.uncentered_length, model.totals.nobs
    sizes = [float(test.length / sigma) if test.length > rounding else 0.0 for test in tests]
    plans = {
        term.name: Plan(test.df, size * size, count, model.rank, alpha)
        for term, test, size in zip(terms, tests, sizes)
    }
    return plans, model.solution.resid_norm > rounding
