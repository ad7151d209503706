"""Repeated measures as a multivariate model with a row per subject.

Each subject's m cell means are rotated into orthonormal contrasts: one for the subject's mean, and
a set for each term of the within factors. All are responses to the between terms. The test of
between:within is then the test of the between term on that set of contrasts, and the test of a
within term alone is that of the intercept. No matrix has m rows and m columns: few subjects may
have thousands of cells.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from betahat.analysis.grid import Grid
from betahat.core.error_models import Sandwich
from betahat.core.estimate import Estimate
from betahat.core.functions import estimable
from betahat.core.reduction import reduce_rows
from betahat.core.solution import ROUNDINGS
from betahat.core.solving import least_squares
from betahat.errors import DataError, FormulaError, ModelError, listing, missingness_note, plural
from betahat.inputs.data.columns import NUMERIC_KINDS, level_label
from betahat.inputs.design import blocks, centering
from betahat.inputs.design.coding import Outline, Terms, lay_out
from betahat.inputs.design.reference_values import find_reference_values, take_means
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Variable
from betahat.inputs.formula.spelling import spell
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.models.multivariate import Multivariate
from betahat.models.repeated.subjects import arrange
from betahat.numerics.arrays import EPS, Array, norm, norms
from betahat.output import numbers

_FEW_LEVELS = 50  # up to these, a product with Helmert's matrix is quicker than running sums
_MOST_UNSTRUCTURED = 10  # cells; beyond them the advised mixed model has random effects


class Effect(NamedTuple):
    """One term of the table, tested on p contrasts."""

    name: str
    within: tuple[str, ...]  # its within factors, which decide its error
    hypothesis_root: Array  # (df of its between part, p)


@dataclass(frozen=True, eq=False)
class TermTests:
    """All that the tables need of N subjects, with m cells each."""

    response: str
    within: tuple[str, ...]
    n_subjects: int
    df_resid: int
    noise: float  # how far rounding may move one contrast, over all subjects
    # For each within term, E such that E'E holds its contrasts' residual cross-products.
    error_roots: dict[tuple[str, ...], Array]
    type_2: list[Effect]
    type_3: list[Effect] | str  # or why there is none
    layout: list[str]  # lines for a heading
    remarks: list[str]  # what was done to the data
    dropped: list[Any]

    def effects(self, kind: int) -> list[Effect]:
        effects = self.type_2 if kind == 2 else self.type_3
        if isinstance(effects, str):
            raise ModelError(effects)
        return effects


class Repeated:
    """``design`` and ``sample`` are as they were read, with all subjects and all their rows."""

    def __init__(self, design: Design, sample: InMemory, subject: str, n_dropped: int) -> None:
        self.design, self.sample, self.n_dropped = design, sample, n_dropped
        if len(design.responses) > 1:
            raise FormulaError(
                "Repeated measures need one response, and a row for each subject and condition. "
                "From a column per condition, make those with DataFrame.melt: "
                f"data.melt({[subject, *_columns(design)]}, {list(design.responses)}, 'condition')."
            )
        if design.offsets:
            raise FormulaError("Repeated measures take no offset. Subtract it, as in I(y - x) ~ a.")
        self.subjects = arrange(design, sample, subject)
        self.within = self.subjects.within
        self.variables, self.values = self._between_variables()
        self.between_terms = _between_terms(design, self.within)
        self.between_design, self.between_rows = self._by_subject()
        reduction = reduce_rows(self.between_design, self.between_rows)
        self.fit = Multivariate(self.between_design, reduction)
        self.df_resid = self.fit.model.df_resid
        self._require_df()
        self.contrasts = self._contrasts()

    @property
    def response(self) -> str:
        return self.design.responses[0]

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.values if self.variables[name].levels is None]

    def _between_variables(self) -> tuple[dict[str, Variable], dict[str, Array]]:
        """All variables, less the levels of dropped subjects; and the subjects' own values."""
        variables, values = dict(self.design.variables), {}
        for name, variable in self.design.inputs.items():
            if name in self.within:
                continue
            values[name] = self.sample.rows.values[name][self.subjects.example_rows[:, 0]]
            if variable.levels is not None:
                present, values[name] = np.unique(values[name], return_inverse=True)
                levels = tuple(variable.levels[code] for code in present)
                if len(levels) < 2:
                    raise DataError(
                        f"Only subjects with {name} = {levels[0]!r} have every cell of "
                        f"{' × '.join(self.within)}; most often {self.subjects.scarcest} is "
                        f"lacking. Leave out that level with subset=, or leave out {name}. To "
                        f"keep all subjects use bh.mixed, with (1 | {spell(self.subjects.name)})."
                    )
                variables[name] = replace(variable, levels=levels)
        return variables, values

    def _contrasts(self) -> dict[tuple[str, ...], Array]:
        """For each within term, a matrix of the subjects by their scores on its contrasts."""
        means = self.subjects.means
        # Without the subject's own level, a small contrast keeps its digits.
        level = means.mean(axis=1, keepdims=True)
        scores = (means - level).reshape(-1, *(len(self.design.levels(n)) for n in self.within))
        for axis in range(1, scores.ndim):
            scores = np.moveaxis(_helmert(np.moveaxis(scores, axis, -1)), -1, axis)
        contrasts: dict[tuple[str, ...], Array] = {(): level * np.sqrt(means.shape[1])}
        for term in _crossing(self.within)[1:]:
            parts = (slice(1, None) if name in term else slice(1) for name in self.within)
            contrasts[term] = scores[(slice(None), *parts)].reshape(len(means), -1)
        return contrasts

    def _by_subject(self) -> tuple[Design, Rows]:
        """The subjects' means, on the between terms with their covariates centred."""
        means, variables, values = self.subjects.means, dict(self.variables), dict(self.values)
        for name in self.covariates:
            values[name] = values[name] - variables[name].center
            values[name] -= values[name].mean(axis=0)
            variables[name] = replace(variables[name], center=0.0)
        values[self.response] = means.mean(axis=1)
        variables[self.response] = replace(variables[self.response], center=0.0)
        design = redesign(self.design, self.between_terms, variables)
        return design, Rows(self.sample.rows.frame, None, len(means), values)

    @lazy
    def basis(self) -> Array:
        """Q, an orthonormal basis of the between terms, with a row per subject."""
        between = blocks.design_blocks(self.between_design, self.between_rows)
        return np.vstack([block @ self.fit.model.solution.cov_root_working for _, block in between])

    def regress(self, scores: Array) -> tuple[Array, Array]:
        """The coordinates in Q of a row of scores per subject, and a root of their residuals."""
        effects = self.basis.T @ scores
        residuals = scores - self.basis @ effects
        rounding = self.basis.T @ residuals
        root = np.asarray(np.linalg.qr(residuals - self.basis @ rounding, mode="r"))
        return effects + rounding, np.where(norms(root) <= self.noise, 0.0, root)

    def _require_df(self) -> None:
        if self.df_resid > 0:
            return
        count, dropped = len(self.subjects.means), len(self.subjects.dropped)
        numeric = [
            name
            for name in self.values
            if len(levels := self.variables[name].levels or ()) > 2
            and all(isinstance(level, int | float) for level in levels)
        ]
        raise ModelError(
            f"There are too few subjects for a test: {count:,} complete, and the between-subject "
            f"terms use {self.fit.model.solution.rank:,} df, which leaves none for error. "
            + (
                f"A bare column is a factor; for a covariate write I({numeric[0]})."
                if numeric
                else "Add subjects, or leave out between factors."
            )
            + (
                f" {plural(dropped, 'more subject')} lacked a cell. {mixed_advice(self)}"
                if dropped
                else ""
            )
        )

    @lazy
    def noise(self) -> float:
        """How far rounding may move one contrast, over all subjects."""
        means, center = self.subjects.means, self.design.variables[self.response].center
        return float(EPS * (ROUNDINGS * norm(norms(means)) + abs(center) * np.sqrt(means.size)))

    @lazy
    def _regressions(self) -> dict[tuple[str, ...], tuple[Array, Array]]:
        return {term: self.regress(scores) for term, scores in self.contrasts.items()}

    def terms(self) -> Iterator[tuple[str, tuple[str, ...], int]]:
        """Each term's name, its within factors, and the place of its between part."""
        order = list(self.design.inputs)
        for within in self.contrasts:
            for place, between in enumerate(self.between_terms):
                if between or within:
                    yield ":".join(sorted(between + within, key=order.index)), within, place

    def effects(self, kind: int) -> list[Effect]:
        directions = [self._mean_direction(kind), *self.fit.term_directions(kind)]
        return [
            Effect(name, within, directions[place].T @ self._regressions[within][0])
            for name, within, place in self.terms()
        ]

    @lazy
    def tests(self) -> TermTests:
        type_3: list[Effect] | str
        try:
            type_3 = self.effects(3)
        except ModelError as error:
            type_3 = str(error)
        return TermTests(
            self.response,
            self.within,
            len(self.subjects.means),
            self.df_resid,
            self.noise,
            {term: root for term, (_, root) in self._regressions.items()},
            self.effects(2),
            type_3,
            _layout(self),
            list(filter(None, _remarks(self))),
            self.subjects.dropped,
        )

    def _mean_direction(self, kind: int) -> Array:
        """Type 3 weights the groups equally, and Type 2 the subjects."""
        model = self.fit.model
        if kind == 3:
            centers = {name: np.zeros(self.variables[name].width) for name in self.covariates}
            rows = Grid(replace(model, stored_reference_values=centers)).means(()).rows
            return self.fit.directions_of(rows[estimable(model.solution, rows)])
        ones = model.r_factor.ones[: model.r_factor.rank, None]
        return np.asarray(ones / norms(ones))


def _helmert(values: Array) -> Array:
    """An orthogonal map of the last axis: its scaled sum, then each value against those before."""
    if (size := values.shape[-1]) <= _FEW_LEVELS and values.size > size**2:
        return (values.reshape(-1, size) @ _helmert(np.eye(size))).reshape(values.shape)
    sums, before = values.cumsum(axis=-1), np.arange(1, values.shape[-1])
    steps = (sums[..., :-1] - before * values[..., 1:]) / np.sqrt(before * (before + 1))
    return np.concatenate([sums[..., -1:] / np.sqrt(values.shape[-1]), steps], axis=-1)


def _columns(design: Design) -> list[str]:
    return list(dict.fromkeys(c for v in design.inputs.values() for c in v.spec.all_columns()))


def _crossing(factors: tuple[str, ...]) -> Terms:
    return tuple(term for size in range(len(factors) + 1) for term in combinations(factors, size))


def _between_terms(design: Design, within: tuple[str, ...]) -> Terms:
    """The intercept, and what each term of the formula has beside its within factors."""
    found: dict[frozenset[str], tuple[str, ...]] = {frozenset(): ()}
    for term in design.layout.terms:
        between = tuple(name for name in term.variables if name not in within)
        found.setdefault(frozenset(between), between)
    for names, between in found.items():
        for covariate in (name for name in between if not design.levels(name)):
            if names - {covariate} not in found:
                rest = ":".join(name for name in between if name != covariate)
                raise FormulaError(
                    f"Covariates are centred, which would change the meaning of "
                    f"{':'.join(between)} in a formula without {rest}. Add that term."
                )
    return tuple(sorted(found.values(), key=len))


def _layout(fit: Repeated) -> list[str]:
    def described(names: list[str]) -> str:
        return ", ".join(f"{n} ({len(fit.variables[n].levels or ())} levels)" for n in names)

    factors = [name for name in fit.values if name not in fit.covariates]
    lines = [
        f"Subjects: {len(fit.subjects.means):,}, by {fit.subjects.name}",
        f"Within subjects: {described(list(fit.within))}",
    ]
    return [*lines, f"Between subjects: {described(factors)}"] if factors else lines


def dropped_note(fit: Repeated) -> str | None:
    subjects = fit.subjects
    if not subjects.dropped:
        return None
    labels = [level_label(label) for label in subjects.dropped]
    lost = [
        f"{name} = {level}"
        for name in fit.values
        for level in fit.design.levels(name)
        if level not in (fit.variables[name].levels or ())
    ]
    return (
        f"Dropped {plural(len(subjects.dropped), 'subject')} without complete data in every cell "
        f"of {' × '.join(fit.within)}: {listing(labels, 20, quote=False)}."
        + (f" The cell most often lacking is {subjects.scarcest}." if subjects.scarcest else "")
        + (f" That leaves no subject with {listing(lost, quote=False)}." if lost else "")
        + "".join(
            f" If {name} is a between factor, its groups share labels: give each subject its own."
            for name in subjects.doubtful
        )
        + " Leaving subjects out can bias the tests."
    )


def mixed_advice(fit: Repeated) -> str:
    """The mixed model that uses the rows of incomplete subjects too, as a call to paste.

    Where the data can bear it, the cells' covariance is unstructured, as it is here.
    """
    subjects, variables = fit.subjects, fit.design.variables
    subject, cells = spell(subjects.name), subjects.means.shape[1]

    def written(name: str) -> str:
        spec = variables[name].spec
        is_number = spec.column and fit.sample.rows.frame.column(spec.column).kind in NUMERIC_KINDS
        return f"C({spec.name})" if is_number and variables[name].levels else spec.name

    crossed = [written(name) for name in fit.between_terms[-1]]
    if len(fit.between_terms) != 2 ** len(crossed):
        crossed = [f"({' + '.join(':'.join(map(written, t)) for t in fit.between_terms[1:])})"]
    parts = [" * ".join([*crossed, *map(written, fit.within)])]
    options = ""
    is_small = cells <= min(_MOST_UNSTRUCTURED, fit.df_resid)
    if len(fit.within) == 1 and is_small and not subjects.has_repeats:
        residual = f"us({variables[fit.within[0]].spec.name} | {subject})"
        options = f", residual={residual!r}"
    else:  # an effect for each error stratum but the last
        for term in _crossing(fit.within)[: None if subjects.has_repeats else -1]:
            parts.append(f"(1 | {':'.join([subject, *(variables[n].spec.name for n in term)])})")
    if (subset := fit.sample.fit_options.row_options.subset) is not None:
        options += f", subset={subset!r}" if isinstance(subset, str) else ", subset=subset"
    formula = f"{variables[fit.response].spec.name} ~ {' + '.join(parts)}"
    return f"A mixed model keeps them: bh.mixed({formula!r}, data{options})"


def _remarks(fit: Repeated) -> list[str | None]:
    centers = [
        f"{name} at {numbers.format_number(fit.values[name].mean())}"
        if fit.values[name].ndim == 1
        else name
        for name in fit.covariates
    ]
    repeats = fit.subjects.most_repeats
    return [
        f"Covariates are centred on their means over the subjects: {', '.join(centers)}."
        if centers
        else None,
        f"Repeats in a subject's cell (up to {repeats:,} rows) are averaged."
        if repeats > 1
        else None,
        missingness_note(fit.n_dropped),
        (dropped := dropped_note(fit)) and f"{dropped} bh.mixed keeps them.",
    ]


# The model behind the means of repeated measures: a row for each subject and cell.
#
# Its terms are the between terms crossed with all the within factors, so that least squares gives
# the multivariate model's estimates. Only the covariance differs. Let Q be an orthonormal basis of
# the between terms, with a row per subject, and U one of this model. The rows of U in cell c are Q
# K[c] for a small matrix K[c], which as many independent subjects as Q has columns determine. If
# the cells' errors have the covariance F'F, a combination with coordinates l has a variance that is
# the sum of squares of sum(F[:, c] K[c] l) over the cells.


@dataclass(frozen=True, eq=False)
class SubjectErrors(Sandwich):
    """Errors with any covariance among a subject's cells."""

    def note_of(self, coordinates: Array) -> str | None:
        return (
            "Errors come from the variation among subjects in each row's own combination of "
            "cells, so sphericity is not assumed."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CellMeans(Estimate):
    """Its ``sample`` has a row for each subject and cell, with any repeats averaged."""

    tests: TermTests
    errors_root: Array  # (rank, any): a square root of the covariance in the orthonormal basis
    measured: Rows | None = None  # the complete subjects' rows, as they were read

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        from betahat.models.repeated.state import repeated_fields

        return repeated_fields(TermTests, Effect)

    def model_errors(self) -> SubjectErrors:
        df = self.tests.df_resid
        return SubjectErrors(self.errors_root, df, self.tests.noise / math.sqrt(df))

    def footer(self, digits: int) -> dict[str, str]:
        return {"Subjects": numbers.format_count(self.tests.n_subjects)}

    def measured_rows(self, what: str) -> Rows:
        return self.measured or self.rows(what)

    def residuals_of(self, rows: Rows) -> Array:
        """A perfect fit of the cells' means may still leave the repeats in them."""
        if self.solution.resid_norm or rows.size == self.rows("resid").size:
            return super().residuals_of(rows)
        return np.asarray(rows.values[self.response] - self.fitted(rows))


def means_model(fit: Repeated, references: dict[str, Array] | None) -> CellMeans:
    subjects = fit.subjects
    terms = [between + within for within in fit.contrasts for between in fit.between_terms]
    order = list(fit.design.inputs)
    terms = sorted((tuple(sorted(term, key=order.index)) for term in terms), key=len)
    rows = complete_rows(fit, subjects.example_rows.ravel(), np.arange(subjects.means.size))
    if subjects.most_repeats > 1:
        rows.values[fit.response] = subjects.means.ravel() + fit.variables[fit.response].center
    design = redesign(fit.design, tuple(terms), fit.variables)
    model = least_squares(design, replace(fit.sample, rows=rows), fit.n_dropped)
    measured = complete_rows(fit, subjects.members, subjects.places)
    return CellMeans.extending(
        model,
        totals=model.totals._replace(nobs=measured.size),
        stored_reference_values=references,
        tests=fit.tests,
        errors_root=_root(fit, model),
        measured=measured,
    )


def reference_values(fit: Repeated) -> dict[str, Array]:
    """Those of `means_model`, without fitting it."""
    example_rows = fit.subjects.example_rows.ravel()
    rows = complete_rows(fit, example_rows, np.arange(len(example_rows)))
    return find_reference_values(fit.design, take_means(fit.design, rows))


def complete_rows(fit: Repeated, members: Array, places: Array) -> Rows:
    """Some rows of complete subjects, given the place of each among the subjects' cells."""
    rows, owners = fit.sample.rows, places // fit.subjects.means.shape[1]
    values = {name: rows.values[name][members] for name in (fit.response, *fit.within)}
    values |= {name: column[owners] for name, column in fit.values.items()}
    used_rows = members if rows.used_rows is None else rows.used_rows[members]
    return Rows(rows.frame, used_rows, len(members), values)


def _root(fit: Repeated, model: Estimate) -> Array:
    """A square root of the covariance of the coordinates in the model's orthonormal basis."""
    basis, cells = fit.basis, fit.subjects.means.shape[1]
    chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    places = (chosen[:, None] * cells + np.arange(cells)).ravel()
    rows = complete_rows(fit, fit.subjects.example_rows.ravel()[places], places)
    long = blocks.design_blocks(model.design, rows)
    by_cell_rows = np.vstack([block @ model.solution.cov_root_working for _, block in long])
    maps = np.linalg.solve(basis[chosen], by_cell_rows.reshape(len(chosen), -1))
    errors = fit.regress(fit.subjects.means)[1] / np.sqrt(fit.df_resid)
    root = errors @ maps.reshape(len(chosen), cells, -1)
    return np.asarray(root.reshape(-1, model.solution.rank).T)


def redesign(design: Design, terms: Terms, variables: Mapping[str, Variable]) -> Design:
    """A design of other terms, in the default coding and with its covariates centred."""
    used = {name: variables[name] for term in terms for name in term}
    layout = lay_out(terms, tuple(Outline(n, v.width, v.levels, None) for n, v in used.items()))
    centered = (p.start for p in layout.subterms if p.numerics and centering.can_center(layout, p))
    return replace(
        design,
        variables={name: variables[name] for name in design.responses} | used,
        layout=layout,
        centered_subterms=frozenset(centered),
    )
