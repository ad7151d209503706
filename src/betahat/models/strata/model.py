"""The analysis of variance in error strata, as R's ``aov`` with ``Error()``.

Let P[s] project on the indicators of the first s error terms. Stratum s is the range of
P[s] - P[s - 1], and ``Within`` is what the last term leaves. The design and the response are
projected into each stratum and reduced to a triangle there, which gives a Type 1 table. The
first row of the first triangle belongs to the intercept, which has a stratum to itself.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from betahat.core.estimate import Estimate
from betahat.core.saving.fields import require
from betahat.core.solution import is_rounding
from betahat.errors import BetahatError, ModelError, listing, warn
from betahat.inputs.design.groupings import Levels, Partition, levels_of
from betahat.inputs.design.rows import Rows, add_groupings
from betahat.inputs.design.spec import Term
from betahat.inputs.formula.expression import analyse
from betahat.inputs.formula.variables import VariableSpec
from betahat.inputs.sample import InMemory
from betahat.lazy import lazy
from betahat.models.strata.batches import Batches, ErrorTerms
from betahat.models.strata.errors import StrataErrors
from betahat.models.strata.recovery import fit_as_mixed, mixed_formula
from betahat.numerics import householder
from betahat.numerics.arrays import EPS, Array, norms
from betahat.numerics.rank import echelon
from betahat.output import numbers

if TYPE_CHECKING:
    from betahat.models.mixed.model import Mixed

# Projecting leaves no more than this share of a column in a stratum that it has no part in.
_STRAY = 1e-11


@dataclass(frozen=True, eq=False)
class Stratum:
    """One stratum, and the least-squares fit of p columns within it."""

    place: int  # among the error terms, of which `Within` is the last
    name: str
    # The working columns, in an orthonormal basis of their span in this stratum.
    columns: Array  # (rank, p)
    independent: Array  # (rank,)
    effects: Array  # (rank,): the response's sequential effect on each independent column
    working: Array  # (p,): the coefficients; zero for the other columns
    cov_root_working: Array  # (p, rank): the projected columns times this are orthonormal
    resid_norm: float
    df_resid: int

    @property
    def sigma(self) -> float:
        """The root of the residual mean square."""
        return float(self.resid_norm / np.sqrt(self.df_resid or np.nan))

    def effects_of(self, term: Term) -> Array:
        return np.asarray(self.effects[np.isin(self.independent, term.columns)])


class GroupEffects(NamedTuple):
    """What the error terms above the lowest stratum add to the rows of each of their groups."""

    specs: dict[str, VariableSpec]
    levels: Levels  # of one factor, which crosses all their variables
    effects: Array  # (levels,)


@dataclass(frozen=True, eq=False, kw_only=True)
class Strata(Estimate):
    """The least-squares fit that ignores the strata, with the fit within each of them."""

    error_terms: ErrorTerms
    strata: tuple[Stratum, ...]  # those that have df
    intercept_columns: Array  # (0 or 1, p): the intercept's stratum, as `Stratum.columns`
    grand_mean: Array  # (strata,): as in `StrataErrors`
    imbalance: str | None  # how the layout is unbalanced, if it is
    # These three stand in where the rows are not in memory.
    stored_traces: Array | None = None
    stored_effects: GroupEffects | None = None
    stored_mixed: "Mixed | None" = None

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        from betahat.models.strata.state import strata_fields

        return strata_fields(Stratum, GroupEffects)

    def check_saved(self) -> None:
        if (mixed := self.stored_mixed) is not None:
            widths = [len(part.sds) for part in mixed.components]
            same_columns = mixed.design.layout.names == self.design.layout.names
            require(same_columns and widths == [1] * len(self.strata), "has another's mixed model")

    def model_errors(self) -> StrataErrors:
        self.require_one_stratum_each()
        columns = [*(stratum.columns for stratum in self.strata), self.intercept_columns]
        return StrataErrors(
            tuple(stratum.name for stratum in self.strata),
            np.array([stratum.sigma for stratum in self.strata]),
            np.array([stratum.df_resid for stratum in self.strata], dtype=float),
            [(part @ self.solution.cov_root_working).T for part in columns],
            self.grand_mean,
            self.imbalance,
        )

    def require_one_stratum_each(self, what: str = "Coefficients, means and comparisons") -> None:
        """Only then are the least-squares coefficients those of the strata."""
        if shared := [term.name for term in self.shared_terms]:
            cause = self.imbalance or "a covariate varies at more than one level"
            raise ModelError(
                f"{what} need each term to lie in one stratum, but several strata each give their "
                f"own estimate of {listing(shared, quote=False)}, because {cause}. To combine "
                f"them, call bh.mixed({self.mixed_formula!r}, data). For comparisons within the "
                "groups alone, use bh.aov with the error terms as ordinary terms. cell_means() "
                "gives the observed means."
            )

    @property
    def mixed_formula(self) -> str:
        """The last stratum is the mixed model's residual."""
        terms = tuple(self.error_terms[stratum.place] for stratum in self.strata[:-1])
        return mixed_formula(self.design, terms)

    @lazy
    def mixed(self) -> "Mixed | None":
        """None if the strata stand apart, or if the mixed model cannot be fitted."""
        if self.sample is None or len(self.strata) < 2 or not (self.imbalance or self.shared_terms):
            return self.stored_mixed
        rows = self.rows("An error stratum")
        groupings = {
            name: grouping._replace(spec=grouping.spec or _column_spec(name))
            for name, grouping in rows.groupings.items()
        }
        sample = InMemory(self.sample.fit_options, {}, replace(rows, groupings=groupings))
        try:
            return fit_as_mixed(replace(self, sample=sample), self.mixed_formula)
        except BetahatError:  # the tables give the call, which raises it again
            return None

    def footer(self, digits: int) -> dict[str, str]:
        return {
            f"Residual SE: {stratum.name}": numbers.format_number(stratum.sigma, digits + 1)
            for stratum in self.strata
        }

    @lazy
    def shared_terms(self) -> list[Term]:
        """The terms that are estimated anew in a second stratum."""
        ranks = len(self.intercept_columns) + sum(len(stratum.effects) for stratum in self.strata)
        if ranks <= self.solution.rank:
            return []  # a term may still be split, each of its df in one stratum
        terms = self.design.layout.predictors
        return [
            t for t in terms if sum(len(stratum.effects_of(t)) > 0 for stratum in self.strata) > 1
        ]

    @lazy
    def lowest(self) -> Stratum | None:
        """The last stratum that has residual df."""
        return next((stratum for stratum in reversed(self.strata) if stratum.df_resid), None)

    @lazy
    def batches(self) -> Batches:
        return Batches(self.design, self.rows("An error stratum"), self.error_terms)

    @property
    def residual_name(self) -> str:
        return "Residuals" if self.lowest is None else f"Residuals in {self.lowest.name}"

    def residuals_of(self, rows: Rows) -> Array:
        """Each fitted row's residual in the lowest stratum."""
        residuals, stratum = np.zeros(rows.size), self.lowest
        if stratum is not None and stratum.resid_norm:
            for batch in self.batches.of_all_rows():
                left = batch.columns @ np.append(-stratum.working, 1.0)
                residuals[batch.members] = list(batch.in_strata(left))[stratum.place]
            if len(self.intercept_columns):
                residuals -= residuals.mean()
        return residuals

    def fitted(self, rows: Rows) -> Array:
        return np.asarray(rows.values[self.response] - self.residuals_of(rows))

    def new_rows(self, new: Any) -> Rows:
        """Rows that name no groups get the treatments' mean."""
        rows = super().new_rows(new)
        if (groups := self.group_effects) is not None and all(
            name in rows.frame for spec in groups.specs.values() for name in spec.all_columns()
        ):
            add_groupings(rows, groups.specs)
        return rows

    def linear_predictor(self, rows: Rows, working: Array | None = None) -> Array:
        if isinstance(self.sample, InMemory) and rows is self.sample.rows:
            return self.fitted(rows)
        values = super().linear_predictor(rows, working)
        if rows.groupings and (groups := self.group_effects) is not None:
            (codes,) = groups.levels.find(rows.groupings)
            if (codes < 0).any():
                warn(
                    f"The fit has not seen the {groups.levels.names[0]} of "
                    f"{rows.name_rows(codes < 0)}, so the prediction there is the treatments' mean."
                )
            values += np.append(groups.effects, 0.0).take(codes)
        return values

    @lazy
    def group_effects(self) -> GroupEffects | None:
        above = self.error_terms[: 0 if self.lowest is None else self.lowest.place]
        if self.sample is None or self.shared_terms or not any(above):
            return self.stored_effects
        rows, names = self.rows("An error stratum"), tuple(dict.fromkeys(chain(*above)))
        levels, (codes,) = levels_of((names,), rows.groupings)
        added = self.fitted(rows) - super().linear_predictor(rows)
        specs = {name: rows.groupings[name].spec or _column_spec(name) for name in names}
        return GroupEffects(specs, levels, np.bincount(codes, added) / np.bincount(codes))

    @lazy
    def traces(self) -> Array:
        """trace(Z' Q Z), with a row for each stratum and a column for the error term of each."""
        return _traces(self) if self.stored_traces is None else self.stored_traces


def _column_spec(name: str) -> VariableSpec:
    """Pickles of format 2 keep only the name of a grouping variable."""
    source = re.sub(r"`([^`]*)`", lambda column: f"Q({column[1]!r})", name)
    return VariableSpec(name, source, tuple(analyse(source).names), {}, {}, (), True, True)


def stratify(model: Estimate, error_terms: ErrorTerms) -> Strata:
    """From the fit that ignores the strata."""
    batches = Batches(model.design, model.rows("An error stratum"), error_terms)
    triangles, dimensions, is_orthogonal = _reduce(batches, model.design.width + 1)
    intercept_columns = triangles[0][: int(model.design.layout.has_intercept), :-1].copy()
    triangles[0][: len(intercept_columns)] = 0.0
    dimensions[0] -= len(intercept_columns)
    places = np.flatnonzero(dimensions).tolist()
    partitions = [batches.partitions[place] for place in places]
    strata = Strata.extending(
        model,
        error_terms=error_terms,
        strata=tuple(
            _fit(model, place, partition.name, triangles[place], int(dimensions[place]))
            for place, partition in zip(places, partitions)
        ),
        intercept_columns=intercept_columns,
        grand_mean=_grand_mean(partitions),
        imbalance=None,
    )
    return replace(strata, imbalance=_imbalance(strata, partitions, is_orthogonal))


def _reduce(batches: Batches, width: int) -> tuple[list[Array], Array, bool]:
    """The triangle and the dimension of each stratum, and whether the terms are orthogonal."""
    count = len(batches.partitions)
    triangles = [np.zeros((width, width), order="F") for _ in range(count)]
    dimensions, is_orthogonal = np.zeros(count, dtype=int), True
    for batch in batches.condensed():
        triangles = list(map(householder.merge, triangles, batch.triangles()))
        dimensions += batch.dimensions
        is_orthogonal &= all(span.is_orthogonal for span in batch.spans)
    return triangles, dimensions, is_orthogonal


def _fit(model: Estimate, place: int, name: str, triangle: Array, dimension: int) -> Stratum:
    overall, width = model.r_factor, model.design.width
    noise = _STRAY * overall.lengths[:-1] + EPS * overall.original_lengths[:-1]
    triangle[:, np.flatnonzero(norms(triangle[:, :width]) <= noise)] = 0.0
    matrix, independent, inverse = echelon(triangle, width, noise / EPS)
    rank = len(independent)
    original = overall.centering.inverse.after(matrix)
    effects = householder.triangularise(original[:, np.append(independent, width)])[:-1, -1]
    cov_root = np.zeros((width, rank))
    cov_root[independent] = inverse
    working, resid_norm = cov_root @ matrix[:rank, -1], abs(float(matrix[rank, -1]))
    if rank == dimension or is_rounding(overall, working, resid_norm):
        resid_norm = 0.0
    return Stratum(
        place,
        name,
        matrix[:rank, :-1],
        independent,
        effects,
        working,
        cov_root,
        resid_norm,
        dimension - rank,
    )


def _imbalance(strata: Strata, partitions: list[Partition], is_orthogonal: bool) -> str | None:
    for partition in partitions:
        least, most = partition.sizes.min(), partition.sizes.max()
        if least < most:
            return f"the groups of {partition.name} have from {least} to {most} rows"
    if not is_orthogonal:
        return "the error terms are not fully crossed"
    for term in strata.shared_terms:
        if all(name in strata.design.layout.factors for name in term.variables):
            return f"the levels of {term.name} are not spread evenly over the error terms"
    return None


def _grand_mean(partitions: list[Partition]) -> Array:
    """Multiples of the mean squares in which the variance of each error term counts once."""
    multiples: list[int] = []
    for partition in partitions:
        earlier = zip(multiples, partitions)
        multiples.append(
            1 - sum(count for count, other in earlier if partition.is_nested_in(other))
        )
    return np.array(multiples, dtype=float)


def _traces(strata: Strata) -> Array:
    count, size = len(strata.strata), strata.totals.nobs
    traces = np.zeros((count, count))
    for batch in strata.batches.of_all_rows():
        parts = list(batch.in_strata(batch.columns[:, :-1]))
        partitions = [batch.partitions[stratum.place] for stratum in strata.strata]
        before = np.zeros(count)
        for row, stratum in enumerate(strata.strata):
            fitted = _fitted_basis(strata, row, parts[stratum.place])
            for column in range(row, count):
                total = batch.spans[stratum.place].trace_with(partitions[column])
                sums = partitions[column].indicators.T @ fitted
                traces[row, column] += total - before[column] - np.sum(sums**2)
                before[column] = total
    traces[np.abs(traces) < 1e-10 * size] = 0.0
    return traces


def _fitted_basis(strata: Strata, row: int, columns: Array) -> Array:
    """An orthonormal basis of what the terms fit in a stratum, and in the first the constant."""
    stratum, intercept = strata.strata[row], strata.intercept_columns
    if row or not len(intercept):
        return np.asarray(columns @ stratum.cov_root_working)
    means = intercept[0] / intercept[0, 0] if stratum.place == 0 else 0.0
    constant = np.full(len(columns), 1 / np.sqrt(strata.totals.nobs))
    return np.column_stack([constant, (columns - means) @ stratum.cov_root_working])
