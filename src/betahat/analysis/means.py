"""Marginal means and slopes, in families, and the effects that the means split into.

A mean is a linear function of the coefficients: the design's columns, averaged over the grid of
the factors, with the covariates held. A family is the means within one cell of ``by``.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.covariates import At, Setting, read_at, require_apart, variables_of
from betahat.analysis.grid import (
    Grid,
    Names,
    cell_index,
    cell_labels,
    cross,
    find_factors,
    level_index,
    listed,
)
from betahat.analysis.ready_made import ready_made
from betahat.analysis.tests import (
    FIXED_BY_MODEL,
    error_notes,
    no_variance_note,
    t_columns,
    t_headings,
    without_common_df,
)
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions, estimates, stack
from betahat.core.names import name_key
from betahat.errors import ModelError, listing, require_alpha, warn
from betahat.inputs.design import blocks
from betahat.inputs.design.spec import Design
from betahat.inputs.sample import InMemory
from betahat.numerics.arrays import Array, spans
from betahat.output.document import Line, readable
from betahat.output.look import Look
from betahat.output.table import Table, notes

Factors = str | Sequence[str]


class Family(NamedTuple):
    """k means or slopes that are compared with each other."""

    key: tuple[Any, ...]  # its levels of `by`
    cells: "pd.Index[Any]"  # (k,): the levels of `by` and of the compared factors
    # Those of the compared factors alone; without their parents, if that tells them apart.
    levels: "pd.Index[Any]"  # (k,)
    functions: Functions


class Means:
    """The marginal mean, or with ``slope`` its derivative, in each cell of ``by`` and ``factors``.

    A covariate with a list of values in ``at`` may stand among either. If it is in neither, it
    leads ``by``. The factors that another is nested in join it, in ``by`` or in ``factors``.
    ``shown`` says that the means themselves are wanted, and not only their differences.

    Attributes
    ----------
    factors, by : tuple of str
    named : tuple of str
        The factors without the parents that have joined them.
    cells : Index
        Those that the nesting allows.
    family_sizes : list of int
    remarks : list of str
        What is averaged over, and what is held.
    """

    def __init__(
        self,
        model: Estimate,
        factors: Factors | None,
        by: Factors | None,
        at: At = None,
        slope: str | None = None,
        *,
        shown: bool = False,
    ) -> None:
        design = model.design
        self.model, self.slope, self._grid = model, slope, Grid(model, by_labels=True)
        values = read_at(design, at)
        if slope is not None:
            for name in (slope, *values):
                require_apart(design, name, (slope, *values))
        self.factors, self.by = self._axes(factors, by, values)
        names = self.by + self.factors
        self._crossed = tuple(name for name in names if name not in values)
        levels = [values[n].index if n in values else level_index(design, n) for n in names]
        cells = cross(levels) if names else pd.Index([slope])
        require_free(model, self._crossed)
        self._warn_of_interactions(values)
        self._warn_of_ready_made(values, shown)

        sizes = [len(level) for level in levels]
        codes = dict(zip(names, np.indices(sizes).reshape(len(names), len(cells))))
        crossed, settings = np.zeros((2, len(cells)), dtype=np.intp)
        for name in self._crossed:
            crossed = crossed * self._grid.sizes[name] + codes[name]
        for name, chosen in values.items():
            settings = settings * len(chosen) + codes.get(name, 0)
        possible = self._grid.possible(self._crossed)[crossed]
        self.cells: pd.Index[Any] = cells[possible]
        self._crossed_cells, self._settings = crossed[possible], settings[possible]
        families = np.flatnonzero(possible) // math.prod(sizes[len(self.by) :])
        self.family_sizes: list[int] = np.unique(families, return_counts=True)[1].tolist()

        each = [Setting(model, dict(zip(values, x))) for x in itertools.product(*values.values())]
        self._multipliers = stack(
            *(setting.mean() if slope is None else setting.slope(slope) for setting in each)
        )
        if slope is not None:
            _equate_close(self._multipliers.rows)
        varied = self.factors if slope is None else () if self.factors else (slope,)
        lost = [name for name in varied if _is_left_to_absorbed(model, name)]
        if lost:
            self._multipliers.constants[:] = np.nan
        others = [name for name in design.layout.factors if name not in names]
        self.remarks = each[0].remarks(self._held(), names)
        if others:
            self.remarks.insert(
                0, f"Averaged with equal weights over {listing(others, quote=False)}."
            )
        if lost:
            self.remarks.append(f"The absorbed factors hold the main effect of {lost[0]}.")
        if nested := [f"{inner} in {outer}" for outer, inner in self._grid.labelled]:
            self.remarks.append(f"Nested, as the labels show: {listing(nested, quote=False)}.")
        self.remarks = list(map(readable, self.remarks))

    def _axes(
        self, factors: Factors | None, by: Factors | None, values: dict[str, Any]
    ) -> tuple[Names, Names]:
        design = self.model.design
        known = _names_of(design, design.inputs)

        def find(wanted: Factors | None) -> Names:
            _require_not_absorbed(self.model, (n for n in listed(wanted) if n not in known))
            found = (
                (name,)
                if name in list(values)
                else find_factors(design, [name], ", or list its values in at=")
                for name in listed(wanted)
            )
            return tuple(dict.fromkeys(itertools.chain(*found)))

        named, given = find(factors), find(by)
        if (not named and self.slope is None) or set(named) & set(given):
            raise ModelError("Name at least one factor, and others than those in by=.")
        if self.slope is None:  # the design lacks the absorbed part of these differences
            _require_not_absorbed(self.model, _names_of(design, named))
        several = [n for n, chosen in values.items() if len(chosen) > 1 and n not in given + named]
        held = tuple(n for n in self._grid.with_parents((*several, *given)) if n not in named)
        self.named = named
        compared = (n for n in self._grid.with_parents(named) if n not in held + named)
        return (*compared, *named), held

    def _moving(self) -> set[str]:
        return set() if self.slope is None else set(variables_of(self.model.design, self.slope))

    def _held(self) -> list[str]:
        """The numeric variables whose values matter."""
        design, moving = self.model.design, self._moving()
        numeric = [name for name in design.inputs if name not in design.layout.factors]
        if self.slope is None:
            return numeric
        matter = {n for n in moving if self.slope not in (n, design.variables[n].spec.column)}
        for term in design.layout.predictors:
            matter |= {n for n in term.variables if moving.intersection(term.variables) - {n}}
        return [name for name in numeric if name in matter]

    def _warn_of_interactions(self, values: Iterable[str]) -> None:
        design, moving = self.model.design, self._moving()
        chosen = {name: set(variables_of(design, name)) for name in values}
        named = set[str]().union(*(chosen.get(name, {name}) for name in self.factors))
        fixed = moving.union(self._crossed, *chosen.values())
        mixed = [
            term.name
            for term in design.layout.predictors
            if all(group.intersection(term.variables) for group in (named, moving) if group)
            and any(
                name not in fixed and not named.intersection(self._grid.parents.get(name, ()))
                for name in term.variables
            )
        ]
        if mixed:
            warn(
                f"{':'.join(self.named) or self.slope} takes part in the interaction "
                f"{listing(mixed, quote=False)}, so its effect varies and an average of it may "
                "mislead. Hold a factor with by=, or a covariate with at=."
            )

    def _warn_of_ready_made(self, values: Collection[str], shown: bool) -> None:
        """A square that was computed beforehand does not follow its column, as I(x**2) does."""
        design, sample = self.model.design, self.model.sample
        moved = self._moving().union(*(variables_of(design, name) for name in values))
        if not (isinstance(sample, InMemory) and (shown or moved)):
            return
        for name, made_from in ready_made(design, sample.rows).items():
            columns = {c for n in made_from for c in design.variables[n].spec.all_columns()}
            is_held_curve = shown and len(made_from) == 1
            follows = name in values or columns & set(design.variables[name].spec.all_columns())
            if not follows and (is_held_curve or moved.intersection(made_from)):
                term = ":".join(made_from) if len(made_from) > 1 else f"poly({made_from[0]}, 2)"
                warn(
                    f"{name} is computed from {' and '.join(made_from)}, but is a column of its "
                    "own, so it stands at its own mean and does not follow. Compute it in the "
                    f"formula, as in {term}."
                )

    @property
    def subject(self) -> str:
        """What is estimated, for a title."""
        response = self.model.response
        return response if self.slope is None else f"the slope of {response} in {self.slope}"

    def functions(self, places: slice) -> Functions:
        """Of some of the cells; all at once could fill the memory."""
        multipliers = self._multipliers.take(self._settings[places])
        codings = self._grid.codings(self._crossed, self._crossed_cells[places])
        return Functions(codings * multipliers.rows, multipliers.constants)

    def families(self) -> Iterator[Family]:
        depth = len(self.by)
        edges = itertools.accumulate(self.family_sizes, initial=0)
        for places in itertools.starmap(slice, itertools.pairwise(edges)):
            cells: Any = self.cells[places]
            levels = cells.droplevel(list(range(depth))) if depth else cells
            if parents := len(self.factors) - len(self.named):
                inner = levels.droplevel(list(range(parents)))
                levels = inner if inner.is_unique else levels
            yield Family(cells[0][:depth] if depth else (), cells, levels, self.functions(places))


def _equate_close(derivatives: Array) -> None:
    """In each column, in place. They are found numerically, and that error must not be tested."""
    order = np.argsort(derivatives, axis=0)
    rising = np.take_along_axis(derivatives, order, axis=0)
    for lower, higher in itertools.pairwise(rising):
        np.copyto(higher, lower, where=higher - lower <= 1e-10 * np.abs(lower))
    np.put_along_axis(derivatives, order, rising, axis=0)


def _names_of(design: Design, variables: Iterable[str]) -> list[str]:
    """Variables by their names in the formula, and by their columns."""
    specs = {name: design.inputs[name].spec for name in variables if name in design.inputs}
    return [*specs, *(column for spec in specs.values() for column in spec.all_columns())]


def _require_not_absorbed(model: Estimate, names: Iterable[str]) -> None:
    absorbed = (
        [] if model.absorbed is None else [*model.absorbed.names, *model.absorbed.levels.labels]
    )
    for name in names:
        if name in absorbed:
            raise ModelError(
                f"{name} is absorbed, so its effects have no standard errors. See fixed_effects(), "
                "or move it left of the bar."
            )


def _is_left_to_absorbed(model: Estimate, name: str) -> bool:
    """Whether a factor or covariate has no columns of its own, and is constant in absorbed groups.

    Written as a term, as ``treated`` beside ``treated:x | firm``, it would be aliased.
    """
    design, absorbed, is_factor = model.design, model.absorbed, name in model.design.layout.factors
    if absorbed is None:
        return False
    variables = {name} if is_factor else set(variables_of(design, name))
    if variables.intersection(design.offsets) or any(
        variables.issuperset(part.numerics) and variables.intersection(part.numerics + part.factors)
        for part in design.layout.subterms
    ):
        return False
    if name_key(name, True) in [name_key(label, True) for label in absorbed.levels.labels]:
        return True
    if not isinstance(model.sample, InMemory):
        warn(
            f"{name} enters only through interactions. If it is constant within absorbed groups, "
            f"these results are not estimable; add the term {name} to find out."
        )
        return False
    rows = model.sample.rows
    values = pd.DataFrame(np.column_stack([rows.values[variable] for variable in variables]))
    return any(
        values.groupby(codes).nunique().max(axis=None) == 1 for codes in absorbed.codes(rows)
    )


def require_levels(model: Estimate, what: str) -> None:
    """The functions of `Means` leave out absorbed effects, which cancel only in differences."""
    model.require_unabsorbed(what, "Differences are, by pairwise() and contrast().")


def require_free(model: Estimate, names: Names) -> None:
    """The grid varies each factor alone, which cannot be if it shares a column with a variable."""
    design = model.design
    columns = {name: set(v.spec.all_columns()) for name, v in design.inputs.items()}
    for factor in design.layout.factors:
        for other in columns:
            if other != factor and (shared := sorted(columns[factor] & columns[other])):
                cause = f"{factor} and {other} are both made from {listing(shared)}"
                if factor in names:
                    raise ModelError(
                        f"{cause}, so one cannot vary while the other is held. Use "
                        "predict_interval() at the values that you want to compare."
                    )
                if other not in names:
                    warn(f"{cause}, but these means treat the two as if unrelated.")


def nan_notes(model: Estimate, frame: pd.DataFrame) -> list[str | None]:
    """The reasons for a table's NaN, with a warning of any estimate that is NaN."""
    unknown, reason = frame["estimate"].isna().to_numpy(), None
    if unknown.any():
        absorbed = "" if model.absorbed is None else " with others or with the absorbed factors"
        warn(
            reason := "Not estimable, and so NaN: "
            f"{listing(cell_labels(frame.index[unknown]), quote=False)}. Each involves an empty "
            f"cell, or terms that are confounded{absorbed}."
        )
    untested = frame["std_error"].isna().to_numpy() & ~unknown
    return [reason, no_variance_note(model, cell_labels(frame.index[untested]))]


# Tables of marginal means, of slopes, and of the effects that the means split into.


def estimate_cells(means: Means, alpha: float) -> tuple[pd.DataFrame, list[str | None]]:
    """Each cell's estimate with its test, interval and df, and the notes on the errors used."""
    model, parts, used = means.model, [], []
    for places in spans(len(means.cells), blocks.block_rows(model.design.width)):
        functions = means.functions(places)
        coordinates = functions.coordinates(model.solution)
        df = np.broadcast_to(model.error_model.df_of(coordinates), len(coordinates))
        parts.append((*estimates(model, functions), df))
        used.append(model.error_model.note_of(coordinates))
    values, errors, df = map(np.concatenate, zip(*parts))
    errors[np.isnan(values)] = np.nan
    frame = pd.DataFrame(t_columns(values, errors, df, alpha), means.cells).assign(df=df)
    return frame, error_notes(model, used)


def marginal_means(
    model: Estimate,
    factors: Factors,
    by: Factors | None,
    alpha: float,
    *,
    at: At = None,
    scale: str = "model",
) -> Table:
    require_alpha(alpha)
    require_levels(model, "A marginal mean")
    link = model.link_for(scale)
    means = Means(model, factors, by, at, shown=True)
    frame, on_errors = estimate_cells(means, alpha)
    response, undone = model.response, None
    if link is not None:
        frame, response = link.means(frame), link.response
        undone = (
            f"Transformed back from {link.scale}{link.remark}, with errors by the delta method."
        )
    elif model.link is not None:
        undone = f"On the scale of {model.link.scale}; scale='response' gives the means."
    after = notes(
        *means.remarks,
        undone and readable(undone),
        f"{100 * (1 - alpha):g}% confidence intervals.",
        *on_errors,
        *nan_notes(model, frame),
    )
    title = Line(f"Marginal means of {response} by {', '.join(means.by + means.factors)}", "title")
    return Table(frame[["estimate", "std_error", "df", "lower", "upper"]], [title], after)


def slopes(model: Estimate, covariate: str, by: Factors | None, alpha: float, at: At) -> Table:
    require_alpha(alpha)
    means = Means(model, None, by, at, str(covariate))
    frame, on_errors = estimate_cells(means, alpha)
    look = Look(headings=t_headings(frame["df"].to_numpy()))
    frame, on_df = without_common_df(frame)
    timed = model.design.kinds.get(covariate) in ("date", "duration")
    after = notes(
        *means.remarks,
        "Slopes are per day." if timed else None,
        f"Tests of a zero slope and {100 * (1 - alpha):g}% intervals on {on_df}.",
        *on_errors,
        *nan_notes(model, frame),
        model.link and f"On the scale of {model.link.scale}.",
        FIXED_BY_MODEL
        if (frame["std_error"] == 0).any() and not model.undefined_reason()
        else None,
    )
    within = f", by {', '.join(means.by)}" if means.by else ""
    title = Line(f"Slope of {model.response} in {covariate}{within}", "title")
    return Table(frame, [title], after, look)


class Effects(Table):
    """The grand mean and each term's effects. ``effects["a:b"]`` is a Series by cell.

    Attributes
    ----------
    grand_mean : float
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        by_term: dict[str, "pd.Series[float]"],
        title: str,
        remarks: list[str | None],
    ) -> None:
        super().__init__(frame, [Line(title, "title")], notes(*remarks))
        self.grand_mean, self._by_term = float(frame["estimate"].iloc[0]), by_term

    def keys(self) -> list[str]:
        """The terms that have effects."""
        return list(self._by_term)

    def __iter__(self) -> Iterator[str]:  # type: ignore[override]
        return iter(self._by_term)

    def __getitem__(self, column: str) -> "pd.Series[Any]":
        return (
            self._by_term[column].copy() if column in self._by_term else super().__getitem__(column)
        )


def effects(model: Estimate) -> Effects:
    """A term's effects are its marginal means less the effects of the terms that it contains."""
    require_levels(model, "The table of effects")
    grid, design = Grid(model), model.design
    terms = [term for term in design.layout.predictors if grid.factors_of(term) == term.variables]
    if not terms:
        raise ModelError("Effects need a factor. Write C(x) in the formula, or use bh.aov.")
    require_free(model, tuple(grid.sizes))
    grand = grid.means(())
    rows: dict[Names, Array] = {(): grand.rows[0]}
    parts, by_term, labels = [grand], {}, [("Grand mean", "")]
    for term in terms:
        names, index = term.variables, cell_index(design, term.variables)
        cell_rows = grid.means(names).rows.reshape(*(grid.sizes[name] for name in names), -1)
        for lower, effect in rows.items():
            if set(lower) < set(names):
                order = [lower.index(name) for name in names if name in lower]
                shape = [grid.sizes[name] if name in lower else 1 for name in names]
                cell_rows -= effect.transpose(*order, len(lower)).reshape(*shape, -1)
        rows[names], possible = cell_rows, grid.possible(names)
        parts.append(
            Functions(cell_rows.reshape(len(index), -1)[possible], np.zeros(possible.sum()))
        )
        by_term[term.name] = pd.Series(
            estimates(model, parts[-1])[0], index[possible], name=term.name
        )
        labels += [(term.name, label) for label in cell_labels(index[possible])]
    values, errors = estimates(model, stack(*parts))
    frame = pd.DataFrame(
        {"estimate": values, "std_error": errors},
        pd.MultiIndex.from_tuples(labels, names=["term", "level"]),
    )
    reasons = nan_notes(model, frame.set_axis([" ".join(label).strip() for label in labels]))
    numeric = [name for name in design.inputs if name not in grid.sizes]
    remarks = [*Setting(model, {}).remarks(numeric, ()), *error_notes(model, ()), *reasons]
    return Effects(frame, by_term, f"Effects on {model.response}, summing to zero", remarks)
