"""The record of a two-stage fit. Its R factor is that of the projected columns: see `fitting`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from betahat.analysis.sandwiches import covariance_of
from betahat.core.estimate import Estimate
from betahat.core.functions import wald_in_basis
from betahat.core.solution import RFactor, Solution, is_rounding
from betahat.errors import LimitError, ModelError, quietly
from betahat.inputs.design.centering import centering_of
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design
from betahat.lazy import lazy
from betahat.numerics.arrays import EPS, Array, norm, norms, ratio
from betahat.numerics.householder import triangularise
from betahat.numerics.rank import ARITHMETIC, echelon
from betahat.output import numbers

if TYPE_CHECKING:
    from betahat.core.saving.fields import Fields


@dataclass(frozen=True, eq=False, kw_only=True)
class IvModel(Estimate):
    """Two-stage least squares."""

    instruments: str  # as the user wrote them
    # The regression on the exogenous columns, the excluded instruments and the endogenous columns.
    # It has no sample of its own.
    joint: Estimate
    stored_tests: Array | None = None  # `tests`, for a robust fit that has lost its rows

    @classmethod
    def saved_fields(cls) -> "Fields":
        from betahat.core.saving import fields
        from betahat.core.saving.estimate import estimate_state, restore_estimate

        def joint_of(model: IvModel) -> Estimate:
            values = replace(model.joint, sample=model.sample).reference_values
            return replace(model.joint, stored_reference_values=values)

        joint = fields.Field(
            fields.instance(dict),
            estimate_state,
            lambda state, reading: restore_estimate(Estimate, state, reading),
            get=joint_of,
        )
        tests = fields.derived(lambda m: m.covariance and m.tests, fields.array("f", None, 3))
        return {"instruments": fields.text, "joint": joint, "stored_tests": fields.section(tests)}

    def check_saved(self) -> None:
        from betahat.core.saving.fields import require

        joint, names = self.joint, self.joint.design.layout.names
        require(set(self.design.layout.names) < set(names), "has a joint fit with other columns")
        alike = joint.totals == self.totals and not (joint.covariance or joint.unrestricted)
        require(
            alike and (joint.absorbed is None) == (self.absorbed is None), "has another joint fit"
        )
        exogenous, instruments = self.ranks
        identified = len(self.endogenous) and exogenous < instruments >= self.r_factor.rank
        require(identified, "has too few instruments")
        count = None if self.stored_tests is None else len(self.stored_tests) - 1
        wanted = None if self.covariance is None else len(self.endogenous)
        require(count == wanted, "must have the tests of its instruments just if it is robust")

    # Where things are among the joint columns.

    @lazy
    def places(self) -> Array:
        """Of the model's own columns."""
        return self.joint.design.layout.index().get_indexer(self.design.layout.index())

    @lazy
    def excluded(self) -> Array:
        return np.setdiff1d(np.arange(self.joint.design.width), self.places)

    @lazy
    def endogenous(self) -> Array:
        return self.places.compress(self.places > self.excluded[-1])

    @lazy
    def ranks(self) -> tuple[int, int]:
        """Of the exogenous columns, and of all the instruments."""
        ends = self.excluded[0], self.excluded[-1] + 1
        exogenous, instruments = np.searchsorted(self.joint.r_factor.independent, ends).tolist()
        return exogenous, instruments

    @property
    def endogenous_names(self) -> list[str]:
        return [self.joint.design.layout.names[column] for column in self.endogenous]

    # What differs from least squares.

    def residual_combination(self, working: Array) -> Array:
        """The weights on the joint columns and the response that give the residuals."""
        weights = np.append(np.zeros(self.joint.design.width), 1.0)
        weights[self.places] = -working
        return weights

    def with_solution(self, solution: Solution) -> Self:
        length = norm(
            self.joint.r_factor.matrix[:, :-1] @ self.residual_combination(solution.working)
        )
        exact = is_rounding(solution.r_factor, solution.working, length)
        solution = replace(solution, resid_norm=0.0 if exact else length)
        return replace(super().with_solution(solution), stored_tests=None)

    def instrumented_blocks(self, rows: Rows) -> Iterator[tuple[slice, Array]]:
        joint, rank = self.joint, self.ranks[1]
        slopes = (
            joint.solution.cov_root_working[:, :rank] @ joint.r_factor.matrix[:rank, self.places]
        )
        return ((part, (slopes.T @ block.T).T) for part, block in joint.column_blocks(rows))

    def undefined_reason(self) -> str | None:
        if self.df_resid <= 0:
            return (
                "No residual degrees of freedom remain, so standard errors and tests are undefined."
            )
        return None if self.solution.resid_norm else "The fit is perfect, so tests are undefined."

    @lazy
    def tests(self) -> Array:
        """The df, denominator df and F of each first stage, and then of Wu and Hausman's test."""
        if self.sample is None and self.stored_tests is not None:
            return self.stored_tests
        return _auxiliary_tests(self.unrestricted or self)

    @property
    def rsquared(self) -> float:
        r_factor = self.joint.r_factor
        if self.absorbed is not None:
            total = norm(self.absorbed.centered[:, -1])
        elif self.r_factor.spans_constant():
            total = norm(r_factor.centered(r_factor.response))
        else:
            total = r_factor.uncentered_length
        return 1 - float(ratio(self.solution.resid_norm, total)) ** 2

    def footer(self, digits: int) -> dict[str, str]:
        weakest = np.fmin.reduce(self.tests[:-1, 2], initial=math.nan)
        return {
            "Residual SE": numbers.format_number(self.sigma, digits + 1),
            "Instrumented": ", ".join(self.endogenous_names),
            "First-stage F": numbers.format_number(weakest, digits + 1),
        }

    def caveats(self) -> list[str]:
        return ["The first-stage F is the least of several in {}."] * (len(self.endogenous) > 1)


def r_factor_of(joint: Estimate, design: Design, columns: list[int], matrix: Array) -> RFactor:
    """Of a design and its response, given as a matrix in the rows of the joint R factor.

    They come from these joint columns, whose rounding decides the rank.
    """
    lengths, uncentered = joint.r_factor.rounding_lengths[0][columns], norms(joint.pooled)[columns]
    noise = ARITHMETIC * lengths + EPS * uncentered
    matrix, independent, _ = echelon(triangularise(matrix), design.width, noise[:-1] / EPS)
    before = None if joint.absorbed is None else (lengths, float(uncentered[-1]))
    return RFactor(matrix, independent, centering_of(design), before)


# Each test is an auxiliary regression of a combination of the joint columns on some directions in
# the rows of the joint R factor. Only a robust covariance reads the data again.


@dataclass(frozen=True, eq=False, kw_only=True)
class Auxiliary(Estimate):
    """Its residuals are the response, if it has one, less the joint columns times ``working``."""

    has_response: bool
    effects: Array  # along its directions

    def residuals_of(self, rows: Rows) -> Array:
        if self.has_response:
            return super().residuals_of(rows)
        return -self.within_times(rows, self.solution.working)

    def test_last(self, count: int) -> tuple[float, float, float]:
        """The df, denominator df and F of its last directions."""
        test = wald_in_basis(self, np.eye(len(self.effects))[:, -count:], self.effects[-count:])
        return count, test.df_denom, test.statistic if self.solution.resid_norm else math.nan


def regress(model: IvModel, target: Array, directions: Array) -> Auxiliary:
    """``target`` has weights on the joint columns, and then 1 or 0 for the response."""
    r_factor, root = model.joint.r_factor, model.joint.solution.cov_root_working @ directions
    values = r_factor.matrix[:, :-1] @ target
    effects = values[: r_factor.rank] @ directions
    values[: r_factor.rank] -= directions @ effects
    working = root @ effects - target[:-1]
    solution = Solution(r_factor, working, working, norm(values), root, None, r_factor.aliased)
    fit = Auxiliary.extending(
        model.joint,
        solution=solution,
        sample=model.sample,
        has_response=bool(target[-1]),
        effects=effects,
    )
    if model.covariance is None:
        return fit
    with quietly():  # robust() has said what matters to the model itself
        covariance = covariance_of(fit, model.covariance.kind, **model.covariance.options)
    return replace(fit, covariance=covariance)


def _auxiliary_tests(model: IvModel) -> Array:
    """As `IvModel.tests`."""
    r_factor, (exogenous, instruments) = model.joint.r_factor, model.ranks
    units, rows = np.eye(r_factor.width + 1), np.eye(r_factor.rank)
    tests = [(units[j], rows[:, :instruments], instruments - exogenous) for j in model.endogenous]
    # The later rows span the first stages' residuals.
    observed = r_factor.columns[:, model.places[model.r_factor.independent]]
    directions = np.linalg.qr(np.hstack([observed, rows[:, instruments:]]))[0]
    tests.append((units[-1], directions, r_factor.rank - instruments))
    found = np.array([[count, math.nan, math.nan] for *_, count in tests])
    for row, (target, directions, count) in zip(found, tests):
        with suppress(ModelError, LimitError):  # the covariance is undefined for this regression
            if count and (model.solution.resid_norm or not target[-1]):
                row[:] = regress(model, target, directions).test_last(count)
    return found
