"""A model under restrictions: equalities, inequalities or both."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from betahat.analysis import hypotheses
from betahat.analysis.tests import FTest, t_frame
from betahat.core.equations import Equations, independent, join, read_relations
from betahat.core.estimate import Estimate, Kind
from betahat.core.restrictions import multipliers, solve_under, solve_within
from betahat.errors import ModelError, listing, warn
from betahat.numerics.arrays import Array


def imposed(model: Estimate) -> tuple[Equations, Array]:
    """All the restrictions that were asked for, equalities first, with their signs."""
    held, bounds = hypotheses.restrictions_of(model), model.solution.inequalities
    if held is None:
        held = Equations(np.empty((0, model.design.width)), np.empty(0), ())
    if bounds is None:
        return held, np.zeros(len(held.labels), dtype=int)
    equalities = held.take(np.arange(bounds.equalities))
    signs = np.append(np.zeros(bounds.equalities, dtype=int), bounds.signs)
    return join(equalities, Equations(bounds.matrix, bounds.values, bounds.labels)), signs


def binding(model: Estimate) -> list[str]:
    """The restrictions that hold with equality."""
    bounds, (everything, signs) = model.solution.inequalities, imposed(model)
    holds = signs == 0
    if bounds is not None:
        holds[bounds.equalities :] = bounds.binding
    return list(everything.take(holds).labels)


def restrict(model: Kind, relations: Equations, signs: Array) -> Kind:
    """The model under these restrictions too, solved afresh. It has the classical covariance."""
    old, old_signs = imposed(model)
    held, new = old.take(old_signs == 0), relations.take(signs == 0)
    if new.labels:
        new, redundant = independent(new, held)
        if redundant:
            warn(
                "These restrictions are redundant, as they follow from the others, and are left "
                f"out: {listing(redundant)}."
            )
    if not (new.labels or signs.any()):
        return model
    base = cast(Kind, model.unrestricted or model)
    if base.solution.inequalities is not None:  # none of them binds
        base = replace(base, solution=replace(base.solution, inequalities=None))
    everything, signs = join(old, relations), np.append(old_signs, signs)
    if signs.any():
        rows = np.column_stack([everything.matrix, everything.values, signs])
        places = np.sort(np.unique(rows, axis=0, return_index=True)[1])
        places = places[signs[places] != 0]
        solution = solve_within(
            base.solution, join(held, new), everything.take(places), signs[places]
        )
    else:
        solution = solve_under(base.solution, join(held, new))
    if solution.restrictions is None:
        return base.with_solution(solution)
    if len(solution.aliased) and (held.labels or new.labels):
        names = [model.design.layout.names[column] for column in solution.aliased]
        warn(f"The restrictions do not identify {listing(names)}, which stay aliased and NaN.")
    return replace(base.with_solution(solution), unrestricted=base)


def carry_over(old: Estimate, new: Kind) -> Kind:
    """The new model under the old one's restrictions, if it has any, matched by name."""
    (relations, signs), names = imposed(old), new.design.layout.names
    if not len(signs):
        return new
    used = np.flatnonzero(relations.matrix.any(axis=0))
    matrix = pd.DataFrame(relations.matrix[:, used], columns=old.design.layout.index()[used])
    if lost := [name for name in matrix.columns if name not in names]:
        raise ModelError(
            f"The restrictions involve {listing(lost)}, which the new formula lacks. Update the "
            "unrestricted fit, and restrict that."
        )
    written = np.array(["=", ">=", "<="])[signs]
    return restrict(new, *read_relations(names, matrix, relations.values, written))


def restriction_test(model: Estimate) -> FTest:
    model.require_no_inequalities("The F test of the restrictions")
    equations = hypotheses.restrictions_of(model)
    assert equations is not None
    assert model.unrestricted is not None
    return hypotheses.test_equations(model.unrestricted, equations, "F test of the restrictions")


def multiplier_frame(model: Estimate) -> pd.DataFrame:
    """λ in X'Xβ + R'λ = X'y, with tests that use the unrestricted model's covariance.

    Under inequalities it has a row for each restriction, and no tests.
    """
    (values, coordinates), held = multipliers(model.solution), model.solution.restrictions
    labels, base = pd.Index(() if held is None else held.labels), model.unrestricted or model
    if model.solution.inequalities is None:
        errors = base.error_model
        return t_frame(
            values, errors.std_errors_of(coordinates), errors.df_of(coordinates), labels, 0.05
        )
    by_label, everything = dict(zip(labels, values)), imposed(model)[0].labels
    return pd.DataFrame(
        {"estimate": [by_label.pop(label, 0.0) for label in everything]}, everything
    )
