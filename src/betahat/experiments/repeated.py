"""Repeated measures as a multivariate model with a row per subject.

Each subject's m cell means are rotated into orthonormal contrasts: one for the subject's mean, and
a set for each term of the within factors. All are responses to the between terms. The test of
between:within is then the test of the between term on that set of contrasts, and the test of a
within term alone is that of the intercept.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from betahat.anova.grid import Grid
from betahat.arrays import EPS, Array, kronecker, norm, norms
from betahat.design.coding import Terms
from betahat.design.rows import Rows
from betahat.design.spec import Design, Variable
from betahat.errors import DataError, FormulaError, ModelError, plural
from betahat.estimate.reduction import reduce_rows
from betahat.estimate.sample import InMemory
from betahat.estimate.solution import ROUNDINGS
from betahat.experiments.models import redesign
from betahat.experiments.multivariate import Multivariate
from betahat.experiments.subjects import arrange
from betahat.inference import linear
from betahat.lazy import lazy


class Effect(NamedTuple):
    """One term of the table, tested on p contrasts.

    Attributes
    ----------
    name : str
    within : tuple of str
        Its within factors, which decide its error.
    hypothesis_root : ndarray, (df of its between part, p)
    """

    name: str
    within: tuple[str, ...]
    hypothesis_root: Array


class Repeated:
    """``design`` and ``sample`` are as they were read, with all subjects and all their rows."""

    def __init__(self, design: Design, sample: InMemory, subject: str, n_dropped: int) -> None:
        self.design, self.sample, self.n_dropped = design, sample, n_dropped
        if design.offsets:
            raise FormulaError("Repeated measures take no offset. Subtract it, as in I(y - x) ~ a.")
        self.subjects = arrange(design, sample, subject)
        self.within = self.subjects.within
        self.variables, self.values = self._between_variables()
        self.between_terms = _between_terms(design, self.within)
        # For each within term, the contrasts as a matrix of cells by contrasts.
        self.contrasts = {term: self._contrasts(term) for term in _crossing(self.within)}
        self.between_design, self.between_rows = self._by_subject()
        reduction = reduce_rows(self.between_design, self.between_rows)
        self.fit = Multivariate(self.between_design, reduction)
        self.df_resid = self.fit.model.df_resid
        self._require_df()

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
            values[name] = self.sample.rows.values[name][self.subjects.witnesses[:, 0]]
            if variable.levels is not None:
                present, values[name] = np.unique(values[name], return_inverse=True)
                levels = tuple(variable.levels[code] for code in present)
                if len(levels) < 2:
                    raise DataError(
                        f"Only subjects with {name} = {levels[0]!r} have every cell of "
                        f"{' × '.join(self.within)}; most often {self.subjects.scarcest} is "
                        f"lacking. Leave out that level with subset=, or leave out {name}."
                    )
                variables[name] = replace(variable, levels=levels)
        return variables, values

    def _contrasts(self, term: tuple[str, ...]) -> Array:
        bases = {name: helmert(len(self.design.levels(name)), full=True).T for name in self.within}
        return kronecker([own[:, 1:] if n in term else own[:, :1] for n, own in bases.items()])

    def _by_subject(self) -> tuple[Design, Rows]:
        """The contrasts as responses, on the between terms with their covariates centred."""
        means, variables, values = self.subjects.means, dict(self.variables), dict(self.values)
        for name in self.covariates:
            values[name] = values[name] - variables[name].centre
            values[name] -= values[name].mean(axis=0)
            variables[name] = replace(variables[name], centre=0.0)
        # Without the subject's own level, a small contrast keeps its digits.
        level, rotation = means.mean(axis=1), np.hstack(list(self.contrasts.values()))
        scores = rotation.T @ (means - level[:, None]).T
        scores[0] = level * np.sqrt(len(scores))
        names = tuple(f"~{place}" for place in range(len(scores)))  # no variable has such a name
        for name, own in zip(names, scores):
            values[name] = own
            variables[name] = replace(variables[self.response], centre=float(own.mean()))
        design = redesign(replace(self.design, responses=names), self.between_terms, variables)
        return design, Rows(self.sample.rows.frame, None, len(means), values)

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
            + (f"{plural(dropped, 'more subject')} lacked a cell. " if dropped else "")
            + (
                f"A bare column is a factor; for a covariate write I({numeric[0]})."
                if numeric
                else "Add subjects, or leave out between factors."
            )
        )

    @lazy
    def _columns(self) -> dict[tuple[str, ...], slice]:
        """The responses of each within term."""
        ends = np.cumsum([own.shape[1] for own in self.contrasts.values()]).tolist()
        return dict(zip(self.contrasts, map(slice, [0, *ends], ends)))

    @lazy
    def noise(self) -> float:
        """How far rounding may move one contrast, over all subjects."""
        means, centre = self.subjects.means, self.design.variables[self.response].centre
        return float(EPS * (ROUNDINGS * norm(norms(means)) + abs(centre) * np.sqrt(means.size)))

    @lazy
    def error_roots(self) -> dict[tuple[str, ...], Array]:
        """For each within term, E such that E'E holds its contrasts' residual cross-products."""
        root = self.fit.joint.residual_root
        root[:, norms(root) <= self.noise] = 0.0
        return {term: root[:, columns] for term, columns in self._columns.items()}

    def terms(self) -> Iterator[tuple[str, tuple[str, ...], int]]:
        """Each term's name, its within factors, and the place of its between part."""
        order = list(self.design.inputs)
        for within in self.contrasts:
            for place, between in enumerate(self.between_terms):
                if between or within:
                    yield ":".join(sorted(between + within, key=order.index)), within, place

    def effects(self, kind: int) -> list[Effect]:
        directions = list(self.fit.term_directions(kind))
        roots = [self.fit.hypothesis_root(own) for own in (self._mean_direction(kind), *directions)]
        return [
            Effect(name, within, roots[place][:, self._columns[within]])
            for name, within, place in self.terms()
        ]

    def _mean_direction(self, kind: int) -> Array:
        """Type 3 weights the groups equally, and Type 2 the subjects."""
        model = self.fit.model
        if kind == 3:
            centres = {name: np.zeros(self.variables[name].width) for name in self.covariates}
            rows = Grid(replace(model, stored_reference_values=centres)).means(()).rows
            return self.fit.directions_of(rows[linear.estimable(model.solution, rows)])
        ones = model.r_factor.ones[: model.r_factor.rank, None]
        return np.asarray(ones / norms(ones))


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
