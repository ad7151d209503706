"""The versioned state of a model, shared by `save` and pickle. docs/saving.md has the format."""

from dataclasses import replace
from typing import Any

import numpy as np

from betahat.design import centering
from betahat.errors import BetahatError, DataError
from betahat.estimate.model import Covariance, Model, ResidualSummary
from betahat.estimate.r_factor import RFactor
from betahat.estimate.reduction import Totals
from betahat.estimate.solution import Restrictions, Solution, solve
from betahat.storage import agreement, values
from betahat.storage.absorbed_state import ABSORBED, CLUSTER_OVERLAP
from betahat.storage.design_state import (
    DESIGN_RULE,
    UntrustedFileError,
    design_state,
    restore_design,
)
from betahat.storage.model_schema import check_against_design, fit_rule, model_rule
from betahat.storage.rules import DamageError, require, within
from betahat.storage.sample_state import option_state, restore_option, restore_sample, sample_state
from betahat.storage.sections import (
    Reading,
    Section,
    State,
    restore_sections,
    section_keys,
    write_sections,
)
from betahat.storage.solution_state import INEQUALITIES, REFINED_ROOTS
from betahat.storage.versions import heading, migrate_model, require_known_version

FORMAT = "betahat-fit"

# A model's sections are restored before its fits. A fit's are in "fit" and in "unrestricted".
MODEL_SECTIONS: list[Section[Model]] = [ABSORBED]
FIT_SECTIONS: list[Section[Model]] = [CLUSTER_OVERLAP, INEQUALITIES, REFINED_ROOTS]


def model_state(model: Model, whole: bool) -> State:
    """Plain data. With ``whole`` it has the rows too, and arrays stay arrays."""
    totals = model.totals
    state = {
        **heading(FORMAT),
        "design": design_state(model.design, whole),
        "factor": {"matrix": model.r_factor.matrix, "kept": model.r_factor.independent},
        "totals": {
            "nobs": totals.nobs,
            "n_dropped": totals.n_dropped,
            "log_weights": totals.log_weights,
            "weighting": totals.weighting,
        },
        "solver": model.solver,
        "occupied": [
            {"factors": list(names), "cells": seen} for names, seen in model.occupied.items()
        ],
        "typical": model.reference_values,
        "notes": list(model.notes),
        "fit": _fit_state(model, whole),
        "unrestricted": model.unrestricted and _fit_state(model.unrestricted, whole),
        "sample": sample_state(model.sample) if whole and model.sample is not None else None,
        **write_sections(MODEL_SECTIONS, model, whole),
    }
    try:
        plain: State = values.encode(state, binary=whole)
    except values.NotPlainError as error:
        raise DataError(
            f"A level of a factor is {error}, which JSON cannot hold. Convert the factor to "
            "text, or use pickle."
        ) from None
    return plain


def restore_model(plain: Any, reading: Reading, origin: str) -> Model:
    if not isinstance(plain, dict) or plain.get("format") != FORMAT:
        raise DataError(f"{origin} is not a model that betahat saved.")
    require_known_version(plain, origin)
    try:
        with np.errstate(all="ignore"):  # damage may overflow before it is found
            return _restore(migrate_model(values.decode(plain)), reading)
    except UntrustedFileError:
        raise
    except (DamageError, BetahatError) as error:
        cause = str(error).rstrip(".")
        raise DataError(f"{origin} is damaged: {cause}. Save the model again.") from None
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise DataError(
            f"{origin} is damaged ({type(error).__name__}: {error}). Save the model again."
        ) from error


def _fit_state(model: Model, whole: bool) -> State:
    solution, held, covariance, residuals = (
        model.solution,
        model.solution.restrictions,
        model.covariance,
        model.residual_summary,
    )
    return {
        "working": solution.working,
        "params": solution.params,
        "residual": solution.resid_norm,
        "restrictions": held
        and {
            "matrix": held.matrix,
            "values": held.values,
            "labels": list(held.labels),
            "fixed": held.fixed,
            "root": solution.cov_root_working,
            "null": solution.null,
            "aliased": solution.aliased,
        },
        "covariance": covariance
        and {
            "kind": covariance.kind,
            "label": covariance.label,
            "half": covariance.meat_root,
            "df": covariance.df,
            "options": {
                name: _covariance_option_state(option, whole)
                for name, option in covariance.options.items()
            },
        },
        "residuals": residuals
        and {"quartiles": residuals.quartiles, "durbin_watson": residuals.durbin_watson},
        "steps": model.steps,
        **write_sections(FIT_SECTIONS, model, whole),
    }


def _covariance_option_state(option: Any, whole: bool) -> Any:
    """A vector of groups has a value per row, so a file has empty text in its place."""
    if type(option) is list:  # of clusters in several ways
        return [_covariance_option_state(way, whole) for way in option]
    return option_state(option) if whole or isinstance(option, str | int) else ""


def _restore(state: State, reading: Reading) -> Model:
    if not reading.whole:
        model_rule(DESIGN_RULE, section_keys(MODEL_SECTIONS))(state)
    design = restore_design(state["design"], reading)
    if not reading.whole:
        check_against_design(state, design)
    matrix, independent = state["factor"]["matrix"], state["factor"]["kept"]
    r_factor = RFactor(matrix, independent, centering.centering_of(design))
    model = Model(
        design,
        solve(r_factor),
        Totals(**state["totals"]),
        state["solver"],
        {tuple(own["factors"]): own["cells"] for own in state["occupied"]},
        restore_sample(state["sample"], state["solver"])
        if reading.whole and state["sample"]
        else None,
        notes=tuple(state["notes"]),
        stored_reference_values=state["typical"],
    )
    model = restore_sections(MODEL_SECTIONS, model, state, reading)
    if not reading.whole:
        agreement.check_model(model)
    base = None
    if state["unrestricted"] is not None:
        with within("unrestricted"):
            base = _restore_fit(model, state["unrestricted"], reading)
    with within("fit"):
        return _restore_fit(replace(model, unrestricted=base), state["fit"], reading)


def _restore_fit(model: Model, state: State, reading: Reading) -> Model:
    if not reading.whole:
        fit_rule(model.design.width, model.r_factor.rank, section_keys(FIT_SECTIONS))(state)
    model = restore_sections(FIT_SECTIONS, _with_fit(model, state), state, reading)
    if not reading.whole:
        paired = (model.solution.restrictions is None) == (model.unrestricted is None)
        require(paired, "must have both restrictions and an unrestricted fit, or neither")
        agreement.check_fit(model)
    return model


def _with_fit(model: Model, state: State) -> Model:
    free, held, covariance, residuals = (
        model.solution,
        state["restrictions"],
        state["covariance"],
        state["residuals"],
    )
    numbers = (state["working"], state["params"], float(state["residual"]))
    solution = Solution(free.r_factor, *numbers, free.cov_root_working, None, free.aliased)
    if held:
        restrictions = Restrictions(
            held["matrix"], held["values"], tuple(held["labels"]), held["fixed"]
        )
        solution = Solution(
            free.r_factor, *numbers, held["root"], held["null"], held["aliased"], restrictions
        )
    return replace(
        model,
        solution=solution,
        covariance=covariance and _restore_covariance(covariance),
        stored_residuals=residuals and ResidualSummary(**residuals),
        steps=state["steps"],
    )


def _restore_covariance(state: State) -> Covariance:
    options = {
        name: list(map(restore_option, own)) if type(own) is list else restore_option(own)
        for name, own in state["options"].items()
    }
    return Covariance(state["kind"], state["label"], state["half"], state["df"], options)
