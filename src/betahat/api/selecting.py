"""The functions that choose terms."""

from collections.abc import Iterable

from betahat.results.fit import Fit, model_of
from betahat.results.subsets import SubsetsTable
from betahat.selection import stepwise as stepping
from betahat.selection import subsets


def stepwise(
    fit: Fit,
    criterion: str = "F",
    direction: str = "both",
    start: str | None = None,
    f_enter: float = 4.0,
    f_remove: float = 3.9,
    keep: str | Iterable[str] = (),
) -> Fit:
    """Choose among a fit's terms by adding or removing one at a time.

    Terms move whole, an interaction keeps its main effects, and the intercept stays.

    Parameters
    ----------
    fit : Fit
        The model with all the candidates. Every step uses its rows and weights.
    criterion : {"F", "aic", "bic"}
        "F" removes the weakest term if its partial F is under ``f_remove``, and otherwise adds the
        strongest if its partial F reaches ``f_enter``. The others take the move that lowers the
        criterion most.
    direction : {"both", "forward", "backward"}
    start : {"empty", "full"}, optional
        By default "empty", but "full" for ``direction="backward"``.
    f_enter, f_remove : float
        The thresholds of "F". In both directions ``f_remove`` may not exceed ``f_enter``.
    keep : str or list of str
        Terms that every model holds, with the terms that they need.

    Returns
    -------
    Fit
        With the table ``steps``. Its p-values ignore the search, and so are optimistic.

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.ols("price ~ flr + rms + st + tax", bh.datasets.load("houses"))
    >>> bh.stepwise(fit).formula
    'price ~ flr + st'
    """
    model = model_of(fit)
    rule = stepping.read_rule(criterion, direction, start, f_enter, f_remove)
    return Fit(stepping.stepwise(model, rule, keep))


def best_subsets(
    fit: Fit,
    max_terms: int | None = None,
    keep: str | Iterable[str] = (),
    *,
    progress: bool | None = None,
) -> SubsetsTable:
    """For each number of terms, find the subset with the least residual sum of squares.

    The search is exact. Terms count whole, an interaction keeps its main effects, and the
    intercept stays. More than 50 terms need a small ``max_terms``.

    Parameters
    ----------
    fit : Fit
        The model with all the candidates. Every subset uses its rows and weights.
    max_terms : int, optional
        The largest size, with the kept terms counted.
    keep : str or list of str
        Terms that every subset holds, with the terms that they need.
    progress : bool, optional
        Whether to show a running count of subsets. By default, long searches do when interactive.

    Returns
    -------
    Table
        By size: ``terms, ssr, rsquared, rsquared_adj, cp, aic, bic``. Its ``best(criterion)``
        gives a `Fit`.

    Examples
    --------
    >>> import betahat as bh
    >>> subsets = bh.best_subsets(bh.ols("price ~ .", bh.datasets.load("houses")))
    >>> subsets["terms"][2]
    ('flr', 'st')
    >>> len(subsets.best("cp").terms)
    8
    """
    return SubsetsTable(fit, subsets.best_subsets(model_of(fit), max_terms, keep, progress))
