"""The sections of a fit's state for inequality restrictions and for a refined covariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from betahat.arrays import norms
from betahat.estimate.model import Model
from betahat.estimate.solution import Inequalities
from betahat.storage import rules
from betahat.storage.sections import Reading, Section, State


def _inequalities_state(model: Model, whole: bool) -> State | None:
    bounds = model.solution.inequalities
    return None if bounds is None else vars(bounds) | {"labels": list(bounds.labels)}


def _inequalities_rule(model: Model) -> rules.Rule:
    held = model.solution.restrictions
    labels = () if held is None else held.labels

    def agree(state: Any) -> None:
        sizes = {len(state[key]) for key in ("matrix", "values", "labels", "signs", "binding")}
        rules.require(len(sizes) == 1 and sizes != {0}, "its parts have different lengths")
        rules.require(bool((np.abs(state["signs"]) == 1).all()), "a sign is neither 1 nor -1")
        binding = {label for label, binds in zip(state["labels"], state["binding"]) if binds}
        active = set(labels[state["equalities"] :])
        rules.require(active <= binding, "it does not match the restrictions")

    fields = rules.record(
        matrix=rules.floats(None, model.design.width),
        values=rules.floats(None),
        labels=rules.list_of(rules.text),
        signs=rules.array("i", None),
        binding=rules.array("b", None),
        equalities=rules.integer(0, len(labels)),
    )
    return rules.all_of(fields, agree)


def _with_inequalities(model: Model, state: State, reading: Reading) -> Model:
    bounds = replace(Inequalities(**state), labels=tuple(state["labels"]))
    return replace(model, solution=replace(model.solution, inequalities=bounds))


def _refined_state(model: Model, whole: bool) -> State | None:
    solution = model.solution
    if solution.refined_cov_root_params is None:
        return None
    return {"working": solution.cov_root_working, "params": solution.refined_cov_root_params}


def _refined_rule(model: Model) -> rules.Rule:
    solution = model.solution

    def agree(state: Any) -> None:
        rough = {"working": solution.cov_root_working, "params": solution.cov_root_params}
        for key, root in rough.items():
            near = norms(state[key] - root, axis=1) <= 0.9 * norms(root, axis=1)
            rules.require(bool(near.all()), "it does not match the R factor")
        # The correction is triangular, and changes no pivot by as much as half.
        rows = solution.r_factor.independent
        pivots = state["working"][rows].diagonal() / rough["working"][rows].diagonal()
        rules.require(bool((pivots > 0.5).all()), "it is singular, or nearly so")

    shape = rules.floats(*solution.cov_root_working.shape)
    return rules.all_of(rules.record(working=shape, params=shape), agree)


def _with_refined(model: Model, state: State, reading: Reading) -> Model:
    roots = {"cov_root_working": state["working"], "refined_cov_root_params": state["params"]}
    return replace(model, solution=replace(model.solution, **roots))


INEQUALITIES = Section("inequalities", _inequalities_state, _inequalities_rule, _with_inequalities)
REFINED_ROOTS = Section("refined_roots", _refined_state, _refined_rule, _with_refined)
