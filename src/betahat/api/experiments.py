"""Repeated measures, and several responses at once."""

from typing import Any

from betahat.anova.tables import read_type
from betahat.api.fitting import fit_options_from
from betahat.errors import DataError, require_choice, warn
from betahat.estimate.fitting import reduce_data
from betahat.estimate.prepare import CallerScope
from betahat.experiments import multivariate, repeated_tables
from betahat.experiments.reading import read_rows
from betahat.experiments.repeated import Repeated
from betahat.report.table import Table
from betahat.results.repeated import RepeatedFit


def repeated_measures(formula: str, data: Any, subject: str, **options: Any) -> RepeatedFit:
    """Analyse repeated measures, with any number of within- and between-subject factors.

    Parameters
    ----------
    formula : str
        Such as ``"score ~ group * time"``. Bare columns are factors. Those that vary within a
        subject are the within factors, and are crossed with everything. ``I(age)`` is a covariate,
        which must have one value for each subject, and is centred.
    data : table
        In memory, with a row per measurement. Repeats in a subject's cell are averaged, and a
        subject who lacks a cell is dropped, with a warning.
    subject : str
        The column that tells the subjects apart, also across groups.
    **options
        ``subset``, ``missing`` and ``trusted``, as in `ols`.

    Returns
    -------
    RepeatedFit

    Examples
    --------
    >>> import betahat as bh
    >>> growth = bh.datasets.load("dental_growth")
    >>> fit = bh.repeated_measures("distance ~ sex * age", growth, subject="child")
    >>> fit.anova()["p_value"].round(4).to_dict()
    {'sex': 0.0054, 'age': 0.0, 'sex:age': 0.0878}
    """
    without = ("weights", "freq_weights", "solver", "progress")
    fit_options = fit_options_from("repeated_measures", options, without, all_factors=True)
    if not isinstance(subject, str):
        raise DataError("subject must be the name of one column, as in subject='id'.")
    inputs, sample = read_rows(
        "repeated_measures", formula, data, fit_options, CallerScope(), group_by=(subject,)
    )
    repeated = Repeated(inputs.design, sample, subject, inputs.n_dropped)
    if dropped := repeated_tables.dropped_note(repeated):
        warn(dropped)
    return RepeatedFit(repeated)


def manova(
    formula: str, data: Any, type: int | str = 2, test: str = "pillai", **options: Any
) -> Table:
    """Test each term on several responses at once.

    Parameters
    ----------
    formula : str
        Such as ``"y + z ~ a * b"``. As in `ols`, a numeric column is a covariate unless it is
        written ``C(x)``.
    data : table or source of chunks
    type : {2, 3, 1}
        As in `Fit.anova`.
    test : {"pillai", "wilks", "hotelling", "roy"}
    **options
        Those of `ols`, but for ``solver``.

    Returns
    -------
    Table
        By term: the test's ``value``, and its F approximation as ``statistic, df_num, df_denom,
        p_value``.

    Examples
    --------
    >>> import betahat as bh
    >>> table = bh.manova("price + tax ~ flr + C(gar)", bh.datasets.load("houses"))
    >>> table["df_num"].to_dict()
    {'flr': 2, 'C(gar)': 6}
    """
    kind = read_type("type", type)
    require_choice("test", test, multivariate.TESTS)
    fit_options = fit_options_from("manova", options, ("solver",))
    inputs = reduce_data(formula, data, fit_options, CallerScope(), ["responses"])
    return multivariate.manova(inputs.design, inputs.reduction, kind, test)
