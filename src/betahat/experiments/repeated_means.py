"""The model behind the means of repeated measures: a row for each subject and cell.

Its terms are the between terms crossed with all the within factors, so that least squares gives
the multivariate model's estimates. Only the covariance differs. Let Q be an orthonormal basis of
the between terms, with a row per subject, and U one of this model. The rows of U in cell c are
Q K[c] for a small matrix K[c], which as many independent subjects as Q has columns determine. If
the cells' errors have the covariance F'F, a combination with loadings l has a variance that is the
sum of squares of sum(F[:, c] K[c] l) over the cells.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from betahat.arrays import Array
from betahat.design import blocks
from betahat.design.reference_values import find_reference_values, take_means
from betahat.design.rows import Rows
from betahat.estimate.error_model import Sandwich
from betahat.estimate.model import Model
from betahat.experiments.models import least_squares, redesign
from betahat.experiments.repeated import Repeated
from betahat.solvers.householder import triangularise


@dataclass(frozen=True, eq=False)
class SubjectErrors(Sandwich):
    """Errors with any covariance among a subject's cells."""

    def note_of(self, loadings: Array) -> str | None:  # type: ignore[override]
        return (
            "Errors come from the variation among subjects in each row's own combination of "
            "cells, so sphericity is not assumed."
        )


def means_model(fit: Repeated, references: dict[str, Array] | None) -> Model:
    subjects = fit.subjects
    terms = [between + within for within in fit.contrasts for between in fit.between_terms]
    order = list(fit.design.inputs)
    terms = sorted((tuple(sorted(term, key=order.index)) for term in terms), key=len)
    rows = complete_rows(fit, subjects.witnesses.ravel(), np.arange(subjects.means.size))
    if subjects.most_repeats > 1:
        rows.values[fit.response] = subjects.means.ravel() + fit.variables[fit.response].centre
    design = redesign(fit.design, tuple(terms), fit.variables)
    model = least_squares(design, replace(fit.sample, rows=rows), fit.n_dropped)
    negligible = fit.noise / np.sqrt(fit.df_resid)
    errors = SubjectErrors(_root(fit, model), fit.df_resid, negligible)
    return replace(model, given_errors=errors, stored_reference_values=references)


def reference_values(fit: Repeated) -> dict[str, Array]:
    """Those of `means_model`, without fitting it."""
    witnesses = fit.subjects.witnesses.ravel()
    rows = complete_rows(fit, witnesses, np.arange(len(witnesses)))
    return find_reference_values(fit.design, take_means(fit.design, rows))


def complete_rows(fit: Repeated, members: Array, places: Array) -> Rows:
    """Some rows of complete subjects, given the place of each among the subjects' cells."""
    rows, owners = fit.sample.rows, places // fit.subjects.means.shape[1]
    values = {name: rows.values[name][members] for name in (fit.response, *fit.within)}
    values |= {name: own[owners] for name, own in fit.values.items()}
    used_rows = members if rows.used_rows is None else rows.used_rows[members]
    return Rows(rows.frame, used_rows, len(members), values)


def _root(fit: Repeated, model: Model) -> Array:
    """A square root of the covariance of the coordinates in the model's orthonormal basis."""
    cov_root, cells = fit.fit.model.solution.cov_root_working, fit.subjects.means.shape[1]
    between = blocks.design_blocks(fit.between_design, fit.between_rows)
    basis = np.vstack([block @ cov_root for _, block in between])
    chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    places = (chosen[:, None] * cells + np.arange(cells)).ravel()
    rows = complete_rows(fit, fit.subjects.witnesses.ravel()[places], places)
    long = blocks.design_blocks(model.design, rows)
    own = np.vstack([block @ model.solution.cov_root_working for _, block in long])
    maps = np.linalg.solve(basis[chosen], own.reshape(len(chosen), -1))
    by_cell = sum(fit.error_roots[term] @ contrasts.T for term, contrasts in fit.contrasts.items())
    errors = triangularise(np.asarray(by_cell)) / np.sqrt(fit.df_resid)
    root = errors @ maps.reshape(len(chosen), cells, -1)
    return np.asarray(root.reshape(-1, model.solution.rank).T)
