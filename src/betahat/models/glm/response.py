"""From the left of the formula to numbers in the family's range, and what is counted of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from betahat.core.reduction import Totals, totals_of
from betahat.errors import DataError, FormulaError, listing
from betahat.inputs.design.cells import Occupied, occupied_cells
from betahat.inputs.design.groupings import Levels
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.inputs.formula.parse import Formula
from betahat.inputs.sample import Chunked, InMemory
from betahat.models.glm.families import Family
from betahat.numerics.arrays import Array

T = TypeVar("T")
Sample = InMemory | Chunked
Change = Callable[[Rows], Rows | None]  # None leaves no row

# Proportions are often stored with few digits.
_WHOLE_SUCCESSES, _WHOLE_COUNT = 1e-2, 1e-7


def take(rows: Rows, which: Array) -> Rows:
    """The rows at some places."""
    offset, weights, counts = (
        None if values is None else values[which]
        for values in (rows.offset, rows.weights, rows.freq_weights)
    )
    return Rows(
        rows.frame,
        which if rows.used_rows is None else rows.used_rows[which],
        len(which),
        {name: values[which] for name, values in rows.values.items()},
        offset,
        weights,
        counts,
        groupings={name: grouping.take(which) for name, grouping in rows.groupings.items()},
    )


def keep(rows: Rows, mask: Array) -> Rows | None:
    return rows if mask.all() else take(rows, np.flatnonzero(mask)) if mask.any() else None


def uncentered(design: Design) -> Design:
    """A working regression has no use for the centre of the response."""
    name = design.responses[0]
    variables = design.variables | {name: replace(design.variables[name], center=0.0)}
    return replace(design, responses=(name,), variables=variables)


def weighted_sum(rows: Rows, values: Array) -> float:
    weights = rows.total_weights
    return float(values.sum() if weights is None else np.einsum("i,i", values, weights))


def _then(change: Change, function: Callable[[Rows], T], rows: Rows) -> T | None:
    changed = change(rows)
    return None if changed is None else function(changed)


@dataclass(eq=False)
class _ChangedChunks(Chunked):
    changes: tuple[Change, ...] = ()

    def fold(
        self, design: Design, function: Callable[[Rows], Any], *more: Any, **named: Any
    ) -> Any:
        for change in reversed(self.changes):
            function = partial(_then, change, function)
        return super().fold(design, function, *more, **named)


def through(sample: Sample, change: Change) -> Sample:
    """The sample whose rows are these, changed: at once in memory, and else on every pass."""
    if isinstance(sample, InMemory):
        rows = change(sample.rows)
        assert rows is not None
        return replace(sample, rows=rows)
    earlier = sample.changes if isinstance(sample, _ChangedChunks) else ()
    fields: dict[str, Any] = vars(sample) | {"changes": (*earlier, change)}
    return _ChangedChunks(**fields)


def within_levels(levels: Levels, rows: Rows) -> Rows | None:
    """The rows whose levels of the absorbed factors are all among these."""
    return keep(rows, np.all([codes >= 0 for codes in levels.find(rows.groupings)], axis=0))


def read_response(family: Family, name: str, failures: str | None, rows: Rows) -> Rows | None:
    """Successes and failures become a proportion and its trials, which join the weights."""
    y, law = np.asarray(rows.values[name], dtype=float), family.law

    def refuse(faulty: Array, fault: str, advice: str, name: str = name) -> None:
        if faulty.any():
            raise DataError(f"{name} is {fault} in {rows.name_rows(faulty)}. {advice}")

    def require_counts(values: Array, name: str, quasi: str) -> None:
        refuse(values < 0, "negative", "A count is 0 or more; check how it is coded.", name)
        if law.has_likelihood:
            rates = " For a rate, model the count with offset(log(exposure))." * (not failures)
            advice = f"The {family.name} family is for counts; {quasi!r} takes fractions.{rates}"
            refuse(np.abs(values - values.round()) > _WHOLE_COUNT, "fractional", advice, name)

    if failures is not None:
        for column in (name, failures):
            require_counts(rows.values[column], column, "quasibinomial")
        trials = y + rows.values[failures]
        values = rows.values | {name: y / np.where(trials > 0, trials, 1), failures: trials}
        weights = trials if rows.weights is None else trials * rows.weights
        return keep(replace(rows, values=values, weights=weights), trials > 0)
    if law.support == "count":
        require_counts(y, name, "quasipoisson")
    elif law.support == "positive":
        refuse(y <= 0, "zero or negative", f"The {family.name} family is for positive numbers.")
    elif law.support == "proportion" and (between := (y != 0) & (y != 1)).any():
        refuse(
            (y < 0) | (y > 1),
            "outside the range from 0 to 1",
            "Give 0 and 1, a boolean, a factor with two levels, cbind(successes, failures), or a "
            "proportion with its trials as weights=.",
        )
        if law.has_likelihood:
            successes = y if rows.weights is None else y * rows.weights
            rounding = 0.0 if rows.weights is None else _WHOLE_SUCCESSES
            refuse(
                between & (np.abs(successes - successes.round()) > rounding),
                "a proportion without " + ("trials" if rows.weights is None else "whole successes"),
                "Give the numbers of trials as weights=, or write cbind(successes, failures). For "
                "shares that are not of trials, use 'quasibinomial'.",
            )
    return replace(rows, values=rows.values | {name: y})


def require_response_apart(formula: Formula) -> None:
    """A working regression puts other values in its place."""
    if used := [name for term in formula.terms for name in term if name in formula.responses]:
        raise FormulaError(
            f"The response {used[0]!r} is also part of a term on the right. Leave that term out, "
            "or copy the column under another name."
        )


def require_two_outcomes(design: Design) -> None:
    name = design.responses[0]
    for other in design.responses:
        levels = design.variables[other].levels
        if levels is not None and (len(levels) != 2 or len(design.responses) > 1):
            raise DataError(
                f"{other} holds {listing(levels)}, where a binomial response has two outcomes or "
                f"two columns of counts. Compare it with one level, as in I({name} == "
                f"{levels[-1]!r})."
            )


class Census(NamedTuple):
    """What is counted of the rows once."""

    totals: Totals
    occupied: Occupied
    # Sums of the weights, of the weighted responses, and of the likelihood's terms in y alone.
    sums: Array

    @property
    def mean(self) -> float:
        return float(self.sums[1] / self.sums[0])

    def merge(self, other: "Census") -> "Census":
        occupied = {names: seen | other.occupied[names] for names, seen in self.occupied.items()}
        return Census(self.totals.merge(other.totals), occupied, self.sums + other.sums)


def take_census(family: Family, design: Design, failures: str | None, rows: Rows) -> Census:
    y, support = rows.values[design.responses[0]], family.law.support
    constant = 0.0
    if support == "positive":
        constant = weighted_sum(rows, np.log(y))
    elif support == "count":
        constant = weighted_sum(rows, saturated(y))
    elif support == "proportion" and rows.weights is not None:
        trials = rows.weights if failures is None else rows.values[failures]
        terms = saturated(y * trials) + saturated((1 - y) * trials) - saturated(trials)
        constant = weighted_sum(rows, terms / trials)
    weight = rows.size if rows.total_weights is None else rows.total_weights.sum()
    occupied = occupied_cells(design, rows.values) if len(design.layout.factors) > 1 else {}
    return Census(totals_of(rows), occupied, np.array([weight, weighted_sum(rows, y), constant]))


def saturated(counts: Array) -> Array:
    """The log of the Poisson probability of each count, if that is also the mean."""
    return np.asarray(special.xlogy(counts, counts) - counts - special.gammaln(counts + 1))
