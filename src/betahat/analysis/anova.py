"""The hypothesis of each term, of Types 1, 2 and 3, and the table of their Wald tests.

Type 1 takes the directions that each term adds to those before it. Types 2 and 3 are linear
hypotheses, of which only the estimable part counts. Under least squares' own errors these tests
equal comparing the two models, and they carry over to any other covariance.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from betahat.analysis.fixed_effects import absorbed_note
from betahat.analysis.grid import Grid, cell_index, cell_labels
from betahat.analysis.tests import confounding_note, covariance_note, f_frame, singular_note
from betahat.core.estimate import Estimate
from betahat.core.functions import (
    NO_TEST,
    Functions,
    Wald,
    estimable_part,
    of_params,
    stack,
    wald,
    wald_in_basis,
)
from betahat.errors import ModelError, listing, missingness_note, require_choice, warn
from betahat.inputs.design.spec import Subterm
from betahat.numerics.arrays import Array, kronecker
from betahat.numerics.rank import dependence
from betahat.output.document import Block, Line, readable
from betahat.output.look import F_HEADINGS, Look
from betahat.output.table import Table, notes

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
TYPE_TITLES = {
    1: "sequential",
    2: "each term after all that do not contain it",
    3: "each term after all others",
}


def read_type(argument: str, value: Any) -> int:
    require_choice(argument, value, _TYPES)
    return _TYPES[value]


def term_tests(model: Estimate, kind: int) -> list[Wald]:
    """For each term but the intercept."""
    if kind != 1:
        return [wald(model, *hypothesis) for hypothesis in term_hypotheses(model, kind)]
    if model.covariance is not None:
        raise ModelError("Sequential (Type 1) tests have no robust form. Use type=2 or type=3.")
    return [
        wald_in_basis(model, basis, effects) if len(effects) else NO_TEST
        for basis, effects in sequential_directions(model)
    ]


def sequential_directions(model: Estimate) -> Iterator[tuple[Array, Array]]:
    """The orthonormal directions that each term adds, and the response's effects along them."""
    r_factor = model.r_factor
    original = r_factor.original[: r_factor.rank]
    basis = np.linalg.qr(original[:, r_factor.independent])[0]
    effects = original[:, -1] @ basis
    for term in model.design.layout.predictors:
        added = np.isin(r_factor.independent, term.columns)
        yield basis[:, added], effects[added]


def anova_title(what: str, kind: int, model: Estimate) -> list[Block]:
    title = Line(f"{what} (Type {kind}: {TYPE_TITLES[kind]})", "title")
    return [title, Line(f"Response: {model.response}", "heading")]


def origin_note(model: Estimate, kind: int) -> str | None:
    """Type 3 tests a term where the covariates that it interacts with are zero."""
    layout = model.design.layout
    tested: dict[str, None] = {}
    covariates: dict[str, None] = {}
    for term in layout.predictors if kind == 3 and layout.has_products else ():
        for name in (name for name in term.variables if name not in layout.factors):
            rest = set(term.variables) - {name}
            for lower in (t for t in layout.predictors if rest == set(t.variables)):
                tested[lower.name] = covariates[f"{name} = 0"] = None
    if not tested:
        return None
    return readable(
        f"Tested where an interacting covariate is zero ({listing(covariates, quote=False)}): "
        f"{listing(tested, quote=False)}. To test at a covariate's mean, center() it in the "
        "formula, or use type=2."
    )


def wald_anova(model: Estimate, kind: int) -> Table:
    model.require_unrestricted("An ANOVA table")
    tests = term_tests(model, kind)
    frame = f_frame(tests, [term.name for term in model.design.layout.predictors])
    reason = model.undefined_reason()
    if reason is None and any(test.df and math.isnan(test.statistic) for test in tests):
        warn(reason := singular_note(model))
    after = notes(
        covariance_note(model),
        origin_note(model, kind),
        confounding_note(frame.index[frame["df"] == 0], model),
        missingness_note(model.totals.n_dropped),
        reason,
        absorbed_note(model),
        *model.notes,
    )
    look = Look(headings=F_HEADINGS, blank="")
    return Table(frame, anova_title("Wald Tests", kind, model), after, look)


def term_hypotheses(model: Estimate, kind: int) -> Iterator[tuple[Functions, int]]:
    """For each term but the intercept, the arguments of `linear.wald` for its Type 2 or 3 test."""
    return _type2(model) if kind == 2 else _type3(model)


def _type2(model: Estimate) -> Iterator[tuple[Functions, int]]:
    terms = model.design.layout.predictors
    interactions = [term for term in terms if len(term.variables) > 1]
    for term in terms:
        above = np.concatenate(
            [term.columns[:0], *(t.columns for t in interactions if t.contains(term))]
        )
        tested = _are_zero(model, np.append(above, term.columns)).take(
            np.arange(len(above), len(above) + len(term.columns))
        )
        functions, places = estimable_part(model.solution, stack(_are_zero(model, above), tested))
        yield functions, int(np.sum(places < len(above)))


def _are_zero(model: Estimate, columns: Array) -> Functions:
    """Functions that vanish together with these coefficients, with their mutual centring undone."""
    centering, count = model.r_factor.centering, len(columns)
    rows = np.zeros((count, model.design.width + 1))
    rows[np.arange(count), columns] = 1.0
    if rows[:, centering.parents].any():
        outside = centering.after(rows)
        among = outside[:, columns]
        outside[:, columns] = 0.0
        rows += np.linalg.solve(among, outside) if outside.any() else 0.0
    return Functions(rows[:, :-1], -rows[:, -1])


def _type3(model: Estimate) -> Iterator[tuple[Functions, int]]:
    """Under sum-to-zero coding a term's coefficients vanish with contrasts of marginal means."""
    grid, layout = Grid(model), model.design.layout
    _require_filled(grid)
    slopes = np.empty(model.design.width, dtype=int)
    for subterm in layout.subterms:
        slopes[subterm.columns] = _slope_numbers(grid, subterm)
    for term in layout.predictors:
        kin = layout.subterms_by_numerics.get(
            frozenset(term.variables).difference(layout.factors), []
        )
        if any(subterm.factors for subterm in kin):
            matrix = np.vstack([_contrasts(grid, part, kin, slopes) for part in term.subterms])
            functions = of_params(model.solution, matrix[dependence(matrix.T)[0]])
        else:
            functions = _are_zero(model, term.columns)
        yield estimable_part(model.solution, functions)[0], 0


def _contrasts(grid: Grid, subterm: Subterm, kin: list[Subterm], slopes: Array) -> Array:
    """Contrasts of the marginal means of each slope, where ``kin`` hold the same slopes."""
    contrast = _cell_contrasts(grid, subterm)
    means = np.zeros((contrast.shape[1], grid.design.width))
    reduced, is_crossed = set(subterm.factors) - set(subterm.full), grid.is_crossed(grid.sizes)
    for other in kin:
        # Columns that do not vary along one of the reduced factors cancel in the contrasts.
        if not is_crossed or reduced.issubset(other.factors):
            means[:, other.columns] = grid.average(other, subterm.factors)
    differences = contrast @ means
    differences[np.abs(differences) < 1e-12 * (np.abs(contrast) @ np.abs(means))] = 0.0
    count = math.prod(grid.design.variables[name].width for name in subterm.numerics)
    return np.vstack([differences * (slopes == slope) for slope in range(count)])


def _cell_contrasts(grid: Grid, subterm: Subterm) -> Array:
    """Weights on the cells that the nesting allows, summing to zero along each reduced factor."""
    one, sizes = np.ones((1, 1)), subterm.sizes
    reduced = [axis for axis, name in enumerate(subterm.factors) if name not in subterm.full]
    possible = grid.possible(subterm.factors)
    if possible.all():
        # Any contrasts give the same F, but only those with the first level give lmerTest's df.
        means = enumerate(map(np.eye, sizes))
        return kronecker([one, *(m[1:] - m[0] if axis in reduced else m for axis, m in means)])
    sums = [
        kronecker(
            [
                np.ones((1, size)) if axis == along else np.eye(size)
                for axis, size in enumerate(sizes)
            ]
        )
        for along in reduced
    ]
    weights = dependence(np.vstack([np.zeros(len(possible)), *sums])[:, possible])[2]
    contrast = np.zeros((weights.shape[1], len(possible)))
    contrast[:, possible] = weights.T
    return contrast


def _slope_numbers(grid: Grid, subterm: Subterm) -> Array:
    """Each column's product of numerics, numbered alike whatever order they were written in."""
    widths = [grid.design.variables[name].width for name in subterm.numerics]
    order = np.argsort(subterm.numerics)
    numbered = np.arange(math.prod(widths)).reshape([widths[i] for i in order])
    return numbered.transpose(np.argsort(order)).ravel(order="F")[subterm.product]


def _require_filled(grid: Grid) -> None:
    for term in grid.design.layout.predictors:
        names = grid.factors_of(term)
        if len(names) > 1 and (empty := grid.possible(names) & ~grid.occupied(names).ravel()).any():
            cells = cell_labels(cell_index(grid.design, names)[empty])
            raise ModelError(
                f"Type 3 tests are undefined, because {':'.join(names)} has empty cells: "
                f"{listing(cells, 10, quote=False)}. Use Type 2 (type=2), or drop the interaction."
            )
