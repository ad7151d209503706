"""The grid of a model's factors, and averages of its columns over that grid.

Crossed factors are averaged with equal weights. A factor that the formula nests in others
(``a / b``) is averaged over the levels that occur within each of their cells. So is one whose
labels show the nesting: in ``line + sire``, each sire may have one line.
"""

import ast
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from patsy import Treatment
from patsy.contrasts import code_contrast_matrix
from scipy.linalg import lstsq

from betahat import limits
from betahat.analysis.covariates import Setting
from betahat.core.estimate import Estimate
from betahat.core.functions import Functions
from betahat.errors import LimitError, ModelError, suggestion
from betahat.inputs.data.columns import Coding, level_label
from betahat.inputs.design.spec import Design, Subterm, Term, cell_codes
from betahat.inputs.formula.binding import find_variables
from betahat.inputs.formula.factors import contrast_of
from betahat.numerics.arrays import Array, nonzero, norms

Names = tuple[str, ...]


def find_factors(design: Design, wanted: str | Sequence[str] | None, advice: str = "") -> Names:
    """Factors by their names in the formula, or by the one column that each is made from.

    ``advice`` is what the caller offers for a covariate.
    """
    factors, found = design.layout.factors, []
    for name in listed(wanted):
        specs = {label: variable.spec for label, variable in design.inputs.items()}
        spelt = () if name in specs else find_variables(str(name), specs) or ()
        matches = [
            factor
            for factor in factors
            if design.variables[factor].spec.all_columns() == (str(name),)
        ]
        if name in factors or len(matches) == 1:
            found.append(name if name in factors else matches[0])
        elif spelt:
            found += find_factors(design, spelt, advice)
        elif name in design.inputs or any(
            name in variable.spec.all_columns() and variable.levels is None
            for variable in design.inputs.values()
        ):
            raise ModelError(
                f"{name!r} is numeric, not a factor. Write C({name}) in the formula, or use "
                f"bh.aov. For a covariate, see slopes(){advice}."
            )
        else:
            raise ModelError(f"The model has no factor {name!r}. {suggestion(str(name), factors)}")
    return tuple(dict.fromkeys(found))


def listed(wanted: Any) -> Iterable[Any]:
    if wanted is None:
        return []
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted


def level_index(design: Design, name: str) -> "pd.Index[Any]":
    index: pd.Index[Any] = pd.Index(list(design.levels(name)), name=name, tupleize_cols=False)
    return index


def cell_index(design: Design, names: Names) -> "pd.Index[Any]":
    """The labels of all cells, with the last factor varying fastest."""
    return cross([level_index(design, name) for name in names])


def cross(levels: list[Any]) -> "pd.Index[Any]":
    """All combinations of some named indexes."""
    names, sizes = [level.name for level in levels], [len(level) for level in levels]
    if (cells := math.prod(sizes)) > limits.GRID_CELLS:
        raise LimitError(
            f"{', '.join(names)} cross in {cells:,} cells; the limit is {limits.GRID_CELLS:,}. "
            "Name fewer factors."
        )
    if len(levels) == 1:
        only: pd.Index[Any] = levels[0]
        return only
    return pd.MultiIndex(levels, np.indices(sizes).reshape(len(sizes), -1).tolist(), names=names)


def cell_labels(index: "pd.Index[Any]") -> list[str]:
    """Text is quoted only if two cells would otherwise read alike."""
    cells = [cell if index.nlevels > 1 else (cell,) for cell in index]
    labels = [":".join(map(level_label, cell)) for cell in cells]
    if len(set(labels)) == len(set(cells)):
        return labels
    return [":".join(repr(x) if isinstance(x, str) else str(x) for x in cell) for cell in cells]


def reference_level(design: Design, name: str) -> Any:
    """The level that a factor's coefficients are differences from; None under other codings."""
    levels = design.levels(name)
    spec = design.variables[name].spec
    if (
        contrast := _written_treatment(name) if spec.contrast is None else spec.contrast
    ) is not None:
        coded = code_contrast_matrix(False, levels, contrast_of(Coding(contrast, None)), Treatment)
        used = coded.matrix.any(axis=1)
    else:  # a loaded fit has kept only the columns
        reduced = (s for s in design.layout.subterms if name in s.factors and name not in s.full)
        if (subterm := next(reduced, None)) is None:
            return levels[0]
        codes = cell_codes(subterm.factors, subterm.sizes, np.flatnonzero(subterm.coding.any(0)))
        used = np.isin(np.arange(len(levels)), codes[name])
    return levels[int(used.argmin())] if np.sum(~used) == 1 else None


def _written_treatment(name: str) -> Any:
    """The contrast of ``C(arm, Treatment('placebo'))``, which a loaded fit has only as text."""
    written = re.fullmatch(r"C\(.*\bTreatment\((?:reference=)?(.+)\)\)", name)
    with suppress(ValueError, SyntaxError):
        return written and Treatment(ast.literal_eval(written[1]))
    return None


def _nesting_of_labels(model: Estimate) -> dict[tuple[str, str], Array]:
    """For main effects (outer, inner), which levels of the inner lie in each level of the outer.

    They are nested if each outer indicator is a sum of inner ones. The R factor shows that without
    the rows, however those were weighted or whitened.
    """
    main = [s for s in model.design.layout.subterms if len(s.factors) == 1 and not s.numerics]
    if len(main) < 2 or not len(model.r_factor.aliased):
        return {}
    pooled, indicators, found = model.pooled, {}, {}
    for subterm in main:
        coding = np.vstack([subterm.coding, np.ones(subterm.sizes)])
        if len(coding) >= subterm.sizes[0]:
            columns = np.column_stack([pooled[:, subterm.columns], pooled[:, -1]])
            indicators[subterm.factors[0]] = _solve(coding, columns.T).T
    for inner, fine in indicators.items():
        coarser = {n: x for n, x in indicators.items() if x.shape[1] < fine.shape[1]}
        for outer, coarse in coarser.items():
            holds = _solve(fine, coarse) > 0.5
            is_sum = norms(coarse - fine @ holds) <= 1e-7 * norms(coarse)
            if is_sum.all() and (holds.sum(axis=1) == 1).all():
                found[outer, inner] = holds.T
    return found


def _solve(matrix: Array, right: Array) -> Array:
    return np.asarray(lstsq(matrix, right, lapack_driver="gelsy")[0])


class Grid:
    """``by_labels`` also heeds the nesting that only the labels show."""

    def __init__(self, model: Estimate, by_labels: bool = False) -> None:
        self.model, self.design = model, model.design
        self.sizes = model.design.layout.factors
        self._averages: dict[tuple[int, Names], Array] = {}
        groups = [set(self.factors_of(term)) for term in self.design.layout.terms]
        always_with = {
            name: set.intersection(*(group for group in groups if name in group))
            for name in self.sizes
        }
        self.parents = {
            name: tuple(
                other for other in self.sizes if other in company and name not in always_with[other]
            )
            for name, company in always_with.items()
        }
        self.labelled = _nesting_of_labels(model) if by_labels else {}
        for outer, inner in self.labelled:
            self.parents[inner] += (outer,)

    def factors_of(self, term: Term) -> Names:
        return tuple(name for name in term.variables if name in self.sizes)

    def with_parents(self, names: Iterable[str]) -> Names:
        """The factors, after any that they are nested in."""
        chains = ((*self.with_parents(self.parents.get(name, ())), name) for name in names)
        return tuple(dict.fromkeys(itertools.chain(*chains)))

    def occupied(self, names: Names) -> Array:
        """Which cells of one term's factors have rows."""
        for crossed, seen in self.model.occupied.items():
            if set(names) <= set(crossed):
                counts = np.einsum(
                    seen.astype(int), list(range(seen.ndim)), [crossed.index(n) for n in names]
                )
                return np.asarray(counts > 0)
        return np.ones([self.sizes[name] for name in names], dtype=bool)

    def _within_parents(self, name: str) -> tuple[Array, Names]:
        """1 for the levels that occur in each cell of a factor's parents, and the axes."""
        axes = (*self.parents[name], name)
        pairs = [(x.astype(float), pair) for pair, x in self.labelled.items() if pair[1] == name]
        return self._contract(pairs, axes) if pairs else self.occupied(axes).astype(float), axes

    def possible(self, names: Names) -> Array:
        """Which cells the nesting allows, as a vector."""
        allowed = [
            self._within_parents(name)
            for name in names
            if self.parents[name] and set(self.parents[name]) <= set(names)
        ]
        if not allowed:
            return np.ones(math.prod(self.sizes[name] for name in names), dtype=bool)
        return np.asarray(self._contract(allowed, names).ravel() > 0)

    def is_crossed(self, names: Iterable[str]) -> bool:
        return not any(self.parents[name] for name in names)

    def average(self, subterm: Subterm, names: Names) -> Array:
        """The subterm's coding averaged within each cell of ``names``: cells by columns."""
        tensor = subterm.coding.reshape(len(subterm.coding), *subterm.sizes[::-1])
        if self.is_crossed(subterm.factors):  # plain means, which are far quicker than einsum
            axes = {name: axis for axis, name in enumerate(subterm.factors[::-1], 1)}
            kept = [axes.pop(name) for name in names if name in axes]
            tensor = tensor.transpose(*kept, 0, *axes.values())
            shape = [self.sizes[name] if name in subterm.factors else 1 for name in names]
            count = math.prod(self.sizes[name] for name in axes)
            result = np.empty([*(self.sizes[name] for name in names), len(subterm.coding)])
            result[...] = tensor.reshape(*shape, len(subterm.coding), count).sum(axis=-1) / count
            return result.reshape(-1, len(subterm.coding))
        operands = [(tensor, ("", *subterm.factors[::-1]))]
        for name in self.with_parents(subterm.factors):
            if name not in names:
                seen, labels = self._within_parents(name)
                operands.append((seen / nonzero(seen.sum(axis=-1, keepdims=True)), labels))
        return self._contract(operands, names, "").reshape(-1, len(subterm.coding))

    def codings(self, names: Names, cells: Array) -> Array:
        """All the columns' averaged codings in some of the cells of ``names``."""
        sizes = [self.sizes[name] for name in names]
        codes = dict(zip(names, np.unravel_index(cells, sizes))) if names else {}
        result = np.empty((len(cells), self.design.width))
        for subterm in self.design.layout.subterms:
            varied = tuple(name for name in names if name in self.with_parents(subterm.factors))
            if (subterm.start, varied) not in self._averages:
                self._averages[subterm.start, varied] = self.average(subterm, varied)
            places = (
                np.ravel_multi_index([codes[n] for n in varied], [self.sizes[n] for n in varied])
                if varied
                else 0
            )
            result[:, subterm.columns] = self._averages[subterm.start, varied][places]
        return result

    def means(self, names: Names) -> Functions:
        """The marginal mean of each cell, with the covariates at their means."""
        cells = np.arange(math.prod(self.sizes[name] for name in names))
        multipliers = Setting(self.model, {}).mean()
        rows = self.codings(names, cells) * multipliers.rows
        return Functions(rows, np.repeat(multipliers.constants, len(rows)))

    def _contract(self, operands: Sequence[tuple[Array, Names]], names: Names, *more: str) -> Array:
        """The product of tensors, summed over all axes but those named."""
        operands = [(np.ones(()), ()), *operands, *((np.ones(self.sizes[n]), (n,)) for n in names)]
        axes = list(dict.fromkeys(axis for _, labels in operands for axis in labels))
        arguments: list[Any] = [
            x for tensor, labels in operands for x in (tensor, [axes.index(a) for a in labels])
        ]
        return np.asarray(
            np.einsum(*arguments, [axes.index(axis) for axis in (*names, *more)], optimize="greedy")
        )
