"""A model under restrictions: equalities, inequalities or both."""

from dataclasses import replace

import numpy as np
import pandas as pd

from betahat.arrays import Array
from betahat.errors import ModelError, listing, warn
from betahat.estimate.model import Model
from betahat.inference import hypotheses, linear
from betahat.inference.equalities import multipliers, solve_under
from betahat.inference.equations import Equations, join, read_relations
from betahat.inference.hypotheses import FTest
from betahat.inference.inequalities import solve_within


def imposed(model: Model) -> tuple[Equations, Array]:
    """All the restrictions that were asked for, equalities first, with their signs."""
    held, bounds = hypotheses.restrictions_of(model), model.solution.inequalities
    if held is None:
        held = Equations(np.empty((0, model.design.width)), np.empty(0), ())
    if bounds is None:
        return held, np.zeros(len(held.labels), dtype=int)
    equalities = held.take(np.arange(bounds.equalities))
    signs = np.append(np.zeros(bounds.equalities, dtype=int), bounds.signs)
    return join(equalities, Equations(bounds.matrix, bounds.values, bounds.labels)), signs


def binding(model: Model) -> list[str]:
    """The restrictions that hold with equality."""
    bounds, (everything, signs) = model.solution.inequalities, imposed(model)
    holds = signs == 0
    if bounds is not None:
        holds[bounds.equalities :] = bounds.binding
    return list(everything.take(holds).labels)


def restrict(model: Model, relations: Equations, signs: Array) -> Model:
    """The model under these restrictions too, solved afresh. It has the classical covariance."""
    old, old_signs = imposed(model)
    held, new = old.take(old_signs == 0), relations.take(signs == 0)
    if new.labels:
        new, redundant = hypotheses.independent(new, held)
        if redundant:
            warn(
                "These restrictions are redundant, as they follow from the others, and are left "
                f"out: {listing(redundant)}."
            )
    if not (new.labels or signs.any()):
        return model
    base = model.unrestricted or model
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
        return replace(base, solution=solution, covariance=None, steps=None)
    if len(solution.aliased) and (held.labels or new.labels):
        names = [model.design.layout.names[column] for column in solution.aliased]
        warn(f"The restrictions do not identify {listing(names)}, which stay aliased and NaN.")
    return replace(
        base,
        solution=solution,
        unrestricted=base,
        covariance=None,
        stored_residuals=None,
        steps=None,
    )


def carry_over(old: Model, new: Model) -> Model:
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


def restriction_test(model: Model) -> FTest:
    hypotheses.require_no_inequalities(model, "The F test of the restrictions")
    equations = hypotheses.restrictions_of(model)
    assert equations is not None
    assert model.unrestricted is not None
    return hypotheses.test_equations(model.unrestricted, equations, "F test of the restrictions")


def multiplier_frame(model: Model) -> pd.DataFrame:
    """λ in X'Xβ + R'λ = X'y, with tests that use the unrestricted model's covariance.

    Under inequalities it has a row for each restriction, and no tests.
    """
    (values, loadings), held = multipliers(model.solution), model.solution.restrictions
    labels, base = pd.Index(() if held is None else held.labels), model.unrestricted or model
    if model.solution.inequalities is None:
        return linear.t_frame(base, values, base.error_model.std_errors_of(loadings), labels)
    by_label, everything = dict(zip(labels, values)), imposed(model)[0].labels
    return pd.DataFrame(
        {"estimate": [by_label.pop(label, 0.0) for label in everything]}, everything
    )
