"""Stepwise selection, by the F rule of Bureš's ANAREG (1968) or by an information criterion."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from betahat.errors import BetahatError, ModelError, require_choice
from betahat.models.linear.fit import Fit, model_of
from betahat.models.linear.model import LinearModel
from betahat.models.linear.selection.moves import Moves, begin, move, possible_moves
from betahat.models.linear.selection.space import (
    PERFECT,
    Measures,
    Space,
    Trial,
    chosen_model,
    require_rows_if_robust,
    robust_note,
    toggled,
)
from betahat.numerics.arrays import Array

_TIE = 1e-11


class Rule(NamedTuple):
    """The arguments of `stepwise`, checked."""

    criterion: str
    direction: str
    start: str
    f_enter: float
    f_remove: float


def read_rule(criterion: Any, direction: Any, start: Any, f_enter: Any, f_remove: Any) -> Rule:
    criteria = ("F", "aic", "bic")
    criterion = next((c for c in criteria if c.lower() == str(criterion).lower()), criterion)
    require_choice("criterion", criterion, criteria)
    require_choice("direction", direction, ("both", "forward", "backward"))
    natural = "full" if direction == "backward" else "empty"
    start = natural if start is None else start
    require_choice("start", start, ("empty", "full"))
    if direction != "both" and start != natural:
        raise BetahatError(
            f"direction={direction!r} cannot move from start={start!r}. Use start={natural!r}, or "
            "direction='both'."
        )
    for name, value in (("f_enter", f_enter), ("f_remove", f_remove)):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
            raise BetahatError(f"{name}={value!r} must be an F statistic: a number from 0 up.")
    if criterion == "F" and direction == "both" and f_remove > f_enter:
        raise BetahatError(
            f"f_remove={f_remove} is above f_enter={f_enter}, so a term could enter and leave for "
            f"ever. Pass f_remove={f_enter} or less."
        )
    return Rule(criterion, str(direction), str(start), float(f_enter), float(f_remove))


def search_stepwise(model: LinearModel, rule: Rule, keep: Any) -> LinearModel:
    """The chosen model, with the record that `selection.steps` describes."""
    model.require_unrestricted("Stepwise selection")
    model.require_unabsorbed("Stepwise selection")
    require_rows_if_robust(model)
    walk = _Walk(Space(model, keep), rule)
    while walk.step():
        pass
    kept = list(walk.space.names(walk.space.required))
    notes = [*walk.remarks(), robust_note(model)]
    record = {**rule._asdict(), "keep": kept, "rows": walk.rows, "notes": list(filter(None, notes))}
    return replace(chosen_model(model, walk.trial.terms), steps=record)


def partial_f(smaller: Array | float, larger: Array | float, df: Any, df_resid: Any) -> Array:
    """From the residuals of two nested models. Infinite if only the larger fits perfectly."""
    with np.errstate(all="ignore"):
        quotient = np.divide(smaller, larger)
        statistic = np.maximum(quotient - 1, 0.0) * (quotient + 1) * df_resid / df
    return np.where(df > 0, statistic, np.nan)


class _Walk:
    """The search, which never returns to a model and so cannot cycle."""

    def __init__(self, space: Space, rule: Rule) -> None:
        self.space, self.rule, self.nobs = space, rule, space.model.totals.nobs
        self.entering, self.leaving = rule.direction != "backward", rule.direction != "forward"
        self.trial = begin(space, space.required | (rule.start == "full"), self.entering)
        if self.trial.rank >= self.nobs:
            raise ModelError(
                "The starting model has no residual degrees of freedom, so no step can be judged. "
                + (
                    "Use start='empty', with direction='forward' or 'both'."
                    if (self.trial.terms & ~space.required).any()
                    else "Keep fewer terms, or fit more rows."
                )
            )
        self.visited = {self.trial.terms.tobytes()}
        self.barred = self.crowded = False
        self.rows = [self._row("start", "", self.trial)]

    def step(self) -> bool:
        """Make the best move that the rule allows, if there is one."""
        before, self.barred = self.trial, False
        moves = possible_moves(self.space, before, self.entering, self.leaving)
        self.crowded = bool((moves.ranks >= self.nobs).any())
        for term in self._allowed(moves):
            terms = toggled(before.terms, term)
            if terms.tobytes() in self.visited:
                self.barred = True
                continue
            # The new model's own rank and residual have the last word.
            after = move(self.space, before, term, self.entering)
            if self._allowed(Moves(*(np.array([x]) for x in (term, after.rank, after.resid_norm)))):
                self.trial = after
                self.visited.add(terms.tobytes())
                action = "add" if terms[term] else "remove"
                self.rows.append(self._row(action, self.space.terms[term].name, before))
                return True
        return False

    def _allowed(self, moves: Moves) -> list[int]:
        """The terms whose moves pass the rule, the best first."""
        now, rule, (terms, ranks, residuals) = self.trial, self.rule, moves
        leaving, df = now.terms[terms], np.abs(ranks - now.rank)
        # A term that does nothing leaves first, under any rule. Of aliased ones, the last leaves.
        order = terms[leaving & ((df == 0) | (residuals == 0))][::-1].tolist()
        if not now.resid_norm:
            return list(order)
        judged = (df > 0) & (ranks < self.nobs) & ~(leaving & (residuals == 0))
        if rule.criterion == "F":
            out = partial_f(residuals, now.resid_norm, df, self.nobs - now.rank)
            into = partial_f(now.resid_norm, residuals, df, self.nobs - ranks)
            weak = judged & leaving & (out < rule.f_remove)
            order += _ranked(terms[::-1], out[::-1], weak[::-1])
            order += _ranked(terms, -into, judged & ~leaving & (into >= rule.f_enter))
        else:
            penalty = 2.0 if rule.criterion == "aic" else math.log(self.nobs)
            with np.errstate(divide="ignore"):
                change = 2 * self.nobs * np.log(residuals / now.resid_norm)
            change += penalty * (ranks - now.rank)
            order += _ranked(terms, change, judged & (change < 0))
        return list(order)

    def _row(self, action: str, term: str, before: Trial) -> dict[str, Any]:
        smaller, larger = (before, self.trial) if action == "add" else (self.trial, before)
        df = abs(larger.rank - smaller.rank)
        statistic = partial_f(smaller.resid_norm, larger.resid_norm, df, self.nobs - larger.rank)
        now = Measures(self.space.model, self.trial)
        return {
            "action": action,
            "term": term,
            "df": df,
            "statistic": float(statistic),
            **{name: getattr(now, name) for name in ("df_resid", "ssr", "aic", "bic")},
        }

    def remarks(self) -> list[str]:
        """What kept terms from moving at the end, apart from the rule."""
        if not self.trial.resid_norm:
            return [PERFECT]
        remarks = []
        if self.barred:
            remarks.append("The search stopped, as its next step would return to an earlier model.")
        if self.crowded:
            remarks.append("Terms that would leave no residual degrees of freedom could not enter.")
        return remarks


def _ranked(terms: Array, scores: Array, allowed: Array) -> list[int]:
    """The allowed terms by rising score. Of those that tie for the best, the first leads."""
    terms, scores = terms[allowed], scores[allowed]
    if len(scores) and math.isfinite(least := scores.min()):
        scores = np.maximum(scores, least + _TIE * abs(least))
    return list(terms[np.argsort(scores, kind="stable")].tolist())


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

    Notes
    -----
    Each F is on the residual df of the larger model, and a term of several df meets the same
    thresholds. The rule is that of the program ANAREG, whose weights are ``freq_weights``. A search
    never returns to a model that it has left, so it always ends, perhaps at ``y ~ 1`` or ``y ~ 0``.

    A term also needs an earlier term if its columns would be coded differently without it, so that
    fitting the chosen formula afresh gives the chosen model. So ``b`` needs ``a`` in ``0 + a + b``,
    ``a:c`` needs ``a:b`` in ``a:b + a:c``, and ``x:b`` needs ``x:a`` in ``x:a + x:b``. ``keep``
    takes names as in ``fit.terms``, with ``b:a`` for ``a:b``.

    A term's df counts only the columns that add something to the model at hand. A term with 0 df
    never enters, and is the first to leave. A perfect fit has NaN for ``aic`` and ``bic`` and beats
    any other; the terms that it does not need then leave. With more columns than rows the search
    must start empty, and leaves at least one residual df.

    The search uses classical sums of squares. A robust fit's choice gets the same kind of
    covariance, which needs the rows, so a loaded robust fit is a `ModelError`. So is a restricted
    fit, or one with absorbed factors.

    Examples
    --------
    >>> import betahat as bh
    >>> fit = bh.ols("price ~ flr + rms + st + tax", bh.datasets.load("houses"))
    >>> bh.stepwise(fit).formula
    'price ~ flr + st'
    """
    model = model_of(fit)
    rule = read_rule(criterion, direction, start, f_enter, f_remove)
    return Fit(search_stepwise(model, rule, keep))
