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
from betahat.storage import values
from betahat.storage.design_state import Reading, State, design_state, restore_design
from betahat.storage.sample_state import option_state, restore_option, restore_sample, sample_state
from betahat.version import __version__

FORMAT = "betahat-fit"
VERSION = 1


def model_state(model: Model, whole: bool) -> State:
    """Plain data. With ``whole`` it has the rows too, and arrays stay arrays."""
    totals = model.totals
    state = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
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
    version = plain.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{origin} has format version {version}, from a newer betahat; this one reads up to "
            f"version {VERSION}. Upgrade betahat."
        )
    try:
        if version != VERSION:
            raise ValueError(f"its version is {version!r}")
        return _restore(values.decode(plain), reading)
    except BetahatError:
        raise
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
                name: option_state(option) if whole or isinstance(option, str | int) else ""
                for name, option in covariance.options.items()
            },
        },
        "residuals": residuals
        and {"quartiles": residuals.quartiles, "durbin_watson": residuals.durbin_watson},
        "steps": model.steps,
    }


def _restore(state: State, reading: Reading) -> Model:
    design = restore_design(state["design"], reading)
    matrix, independent = state["factor"]["matrix"], state["factor"]["kept"]
    if matrix.shape != (len(independent) + 2, design.width + 2) or not np.isfinite(matrix).all():
        raise ValueError("the factor does not fit the design")
    totals = Totals(**state["totals"])
    if not isinstance(totals.nobs, int) or totals.nobs < max(len(independent), 1):
        raise ValueError("the count of rows is impossible")
    model = Model(
        design,
        solve(RFactor(matrix, independent, centering.centering_of(design))),
        totals,
        state["solver"],
        {tuple(own["factors"]): own["cells"] for own in state["occupied"]},
        restore_sample(state["sample"], state["solver"])
        if reading.whole and state["sample"]
        else None,
        notes=tuple(state["notes"]),
        stored_reference_values=state["typical"],
    )
    base = state["unrestricted"] and _with_fit(model, state["unrestricted"])
    return replace(_with_fit(model, state["fit"]), unrestricted=base)


def _with_fit(model: Model, state: State) -> Model:
    free, held, covariance, residuals = (
        model.solution,
        state["restrictions"],
        state["covariance"],
        state["residuals"],
    )
    numbers = (state["working"], state["params"], float(state["residual"]))
    if not numbers[0].shape == numbers[1].shape == free.params.shape:
        raise ValueError("the coefficients do not fit the design")
    solution = Solution(free.r_factor, *numbers, free.cov_root_working, free.null, free.aliased)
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
    options = {name: restore_option(own) for name, own in state["options"].items()}
    return Covariance(state["kind"], state["label"], state["half"], state["df"], options)
