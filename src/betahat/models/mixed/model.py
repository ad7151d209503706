"""A mixed model's `Estimate`, and the way to it from a formula and data."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from betahat.analysis.coefficients import warn_of_aliasing
from betahat.core.estimate import Estimate
from betahat.core.reduction import reducer_of
from betahat.core.saving.fields import check, floats, require
from betahat.core.solution import RFactor, solve
from betahat.core.solving import estimate_of
from betahat.errors import DataError, FormulaError, ModelError, listing, require_choice, warn
from betahat.inputs.data.progress import progress_bar
from betahat.inputs.data.sources import open_source
from betahat.inputs.design.groupings import Levels, PendingMerge
from betahat.inputs.design.rows import Rows
from betahat.inputs.reading import Job, read_data
from betahat.inputs.sample import FitOptions, InMemory
from betahat.lazy import lazy
from betahat.models.mixed import errors
from betahat.models.mixed.covariances import RandomCovariance
from betahat.models.mixed.formula import RandomPart, extended, pointing_into, read_random_part
from betahat.models.mixed.likelihood import Likelihood, Point, held_by_fixed_terms, likelihood_of
from betahat.models.mixed.products import Columns, Products, pending_products, reduce_mixed
from betahat.models.mixed.search import Optimum, find_optimum
from betahat.models.mixed.state import FIELDS, Components, Effects, Factors, Method
from betahat.numerics.arrays import Array, norms
from betahat.output import numbers

# With more rounding than this in the likelihood, the last printed digits are in doubt.
_ROUGH = 1e-5
_PERFECT = 1e-2
_APART = 1e-5  # the cosine of an angle that is right but for rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixed(Estimate):
    """Its solution is that of generalised least squares, at the estimated covariance."""

    method: Method
    criterion: float  # -2 times the log-likelihood, restricted or not
    n_theta: int  # the parameters of Ψ
    singular: bool
    components: tuple[Components, ...]  # for each factor, and then for the errors
    factors: Factors
    effects: tuple[Effects, ...]  # for each factor
    changes: Array  # as in `Satterthwaite`
    widening: Array | None  # as in `KenwardRoger`
    unwhitened: Array  # the matrix of the least-squares R factor
    origin: str | None = None  # a footnote, where the model stands in for another kind of fit

    @classmethod
    def saved_fields(cls) -> Mapping[str, Any]:
        return FIELDS

    def check_saved(self) -> None:
        levels, random = self.levels, self.random
        require(self.absorbed is None and self.covariance is None, "has fields of another kind")
        require(self.unrestricted is None, "cannot be restricted")
        require(self.df_resid > 0 and self.solution.resid_norm > 0, "has no residual variance")
        require(levels.terms == random.factors, "has other factors than its formula")
        require(set(levels.labels) == set().union(*levels.terms), "has a variable of no factor")
        require(len(self.design.others) == len(random.sides), "has other slopes than its formula")
        shapes = [(size, len(part.names)) for size, part in zip(levels.sizes, self.columns)]
        require([part.working.shape for part in self.effects] == shapes, "has misshapen effects")
        widths = [len(part.names) for part in self.components]
        require(widths and widths[:-1] == [q for _, q in shapes], "has misshapen components")
        for part, columns in zip(self.components, self.columns):
            require(list(part.names) == columns.names, "has components of other columns")
        require(len(self.changes), "has no changes")
        require((self.widening is None) == (self.method.df == "satterthwaite"), "has another df")
        check(floats(*self.r_factor.matrix.shape), self.unwhitened, "unwhitened")
        pivots = self.unwhitened[:, self.r_factor.independent].diagonal()
        require(pivots.all(), "unwhitened must have a pivot for each independent column")

    def model_errors(self) -> errors.Satterthwaite:
        note = (
            f"{self.origin or ''} Degrees of freedom are {errors.METHODS[self.method.df]}.".strip()
        )
        if self.widening is None:
            return errors.Satterthwaite(self.sigma, self.changes, note)
        return errors.KenwardRoger(self.sigma, self.changes, note, self.widening)

    @property
    def sigma(self) -> float:
        df = self.df_resid if self.method.reml else self.totals.nobs
        return self.solution.resid_norm / math.sqrt(df)

    @property
    def levels(self) -> Levels:
        return self.factors.levels

    @property
    def n_params(self) -> int:
        return self.rank + self.n_theta + 1

    def information_criteria(self) -> tuple[float, float]:
        """Akaike's and Schwarz's."""
        count, nobs = self.n_params, self.totals.nobs
        return self.criterion + 2 * count, self.criterion + math.log(nobs) * count

    def footer(self, digits: int) -> dict[str, str]:
        found = {}
        for part in self.components:
            for name, sd in zip(part.names, part.sds):
                label = part.group if name in ("", "Intercept") else f"{part.group}, {name}"
                found[f"SD: {label}"] = numbers.format_number(sd, digits + 1)
        for name, count in zip(self.levels.names, self.levels.sizes):
            found[f"Groups: {name}"] = numbers.format_count(count)
        name = "REML criterion" if self.method.reml else "Deviance"
        return found | {name: numbers.format_rounded([self.criterion], 1)[0]}

    def caveats(self) -> list[str]:
        return [] if self.origin is None else ["{}: " + re.sub(r"[{}]", r"\g<0>\g<0>", self.origin)]

    def fitted(self, rows: Rows) -> Array:
        return np.asarray(self.linear_predictor(rows) + self.random_effects_in(rows))

    def residuals_of(self, rows: Rows) -> Array:
        return np.asarray(super().residuals_of(rows) - self.random_effects_in(rows))

    def random_effects_in(self, rows: Rows) -> Array:
        """Zb. A level that the fit has not seen adds nothing, and a missing one gives NaN."""
        total, levels = np.zeros(rows.size), self.levels
        for term, name, codes, columns, effects in zip(
            levels.terms, levels.names, levels.find(rows.groupings), self.columns, self.effects
        ):
            total += np.where(codes < 0, 0, (columns.values(rows) * effects.working[codes]).sum(1))
            missing = np.any([rows.groupings[variable].codes < 0 for variable in term], axis=0)
            total[missing] = np.nan
            if (unseen := (codes < 0) & ~missing).any():
                warn(
                    f"The fit has not seen the {name} of {rows.name_rows(unseen)}, so the "
                    f"prediction there has no random effect of {name}."
                )
        return total

    def require_random_effects(self) -> None:
        if not self.effects:
            raise ModelError(
                "This model has a residual structure and no random effects. See "
                "variance_components()."
            )

    @property
    def user_effects(self) -> list[Array]:
        """For each factor, its levels' effects on the user's columns: (levels, q)."""
        return [
            part.working @ columns.to_user.T for part, columns in zip(self.effects, self.columns)
        ]

    @lazy
    def random(self) -> RandomPart:
        return read_random_part(self.design.formula, self.method.residual)[1]

    @lazy
    def columns(self) -> list[Columns]:
        return [Columns.of(self.design, effects) for effects in self.random.effects]

    @lazy
    def least_squares(self) -> Estimate:
        """The fit of the fixed terms alone."""
        r_factor = RFactor(self.unwhitened, self.r_factor.independent, self.r_factor.centering)
        return Estimate.extending(self, solution=solve(r_factor), notes=())

    @lazy
    def products(self) -> Products:
        """A new fit has them already, and one from a pickle reads its rows again."""
        sample = self.require_sample("Fitting the variances again")
        of_rows = partial(pending_products, self.random, self.design)
        return sample.fold(self.design, of_rows, PendingMerge.merge).total()

    def likelihood(self, reml: bool) -> Likelihood:
        return likelihood_of(self.least_squares, self.products, self.columns, reml)


def fit_mixed(
    formula: str, data: Any, options: FitOptions, scope: Mapping[str, Any], method: Method
) -> Mixed:
    _require_arguments(formula, method)
    try:
        fixed, random = read_random_part(formula, method.residual)
        if not random.groupings:
            raise ModelError(
                "The model has no random part. Add a term such as (1 | id), give residual=, or "
                "call bh.ols."
            )
        if random.residual is not None and open_source(data) is not None:
            raise DataError(
                "A residual structure needs every row in memory, since a group's rows may lie in "
                "different chunks. Read the columns into one table, or use random effects alone."
            )
        # The groupings are read as absorbed factors are. After the 1, the bar cannot mean "or".
        text = extended(fixed, f" | 1 + {' + '.join(random.groupings)}")
        job = Job(text, options, scope, ["absorbed", "labels"], others=random.sides)
        reducer = partial(reduce_mixed, random, reducer_of(options.solver))
        inputs = read_data(job, data, lambda _: reducer)
    except FormulaError as error:
        raise pointing_into(error, formula, method.residual or "") from error.__cause__
    for side, other in zip(random.sides, inputs.design.others):
        if not other.width or other.offsets:
            raise FormulaError(f"Left of a bar, {side!r} must be 1, or terms without an offset.")
    design = replace(inputs.design, formula=formula)
    base = estimate_of(replace(inputs, reduction=inputs.reduction.fixed), design)  # type: ignore[arg-type]
    warn_of_aliasing(base)
    return estimate_mixed(base, inputs.reduction.random.total(), method)


def _require_arguments(formula: Any, method: Method) -> None:
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula is a {type(formula).__name__}. Pass text first and the data second, as "
            "in mixed('y ~ x + (1 | id)', df)."
        )
    if not isinstance(method.residual, str | None):
        raise FormulaError("residual= is text, such as 'us(visit | id)'.")
    require_choice("reml", method.reml, (True, False))
    require_choice("df", method.df, errors.METHODS)
    if method.df == "kenward-roger" and not method.reml:
        raise ModelError("Kenward and Roger's method is for REML fits. Leave out reml=False.")


def estimate_mixed(base: Estimate, products: Products, method: Method) -> Mixed:
    """From the least-squares fit of the fixed terms, whose design has the whole formula."""
    random, sample = read_random_part(base.design.formula, method.residual)[1], base.sample
    assert sample is not None
    _require_replication(base, products)
    columns = [Columns.of(base.design, effects) for effects in random.effects]
    likelihood = likelihood_of(base, products, columns, method.reml)
    with progress_bar(sample.fit_options.progress, "Fitting the variances", " steps") as tick:
        optimum = find_optimum(replace(likelihood, tick=tick))
        point = optimum.point
        if point.rounding > _PERFECT:
            raise ModelError(
                "The random effects fit the response perfectly, or to within rounding, so there "
                "is no residual variance. If rows are copies, keep one of each."
            )
        if method.df == "kenward-roger":
            changes, widening = errors.kenward_roger(point)
        else:
            changes, widening = errors.satterthwaite(point), None
    r_factor = base.r_factor
    matrix, size = r_factor.matrix.copy(), len(point.triangle)
    matrix[:size] = point.triangle @ matrix[:size]
    solution = solve(RFactor(matrix, r_factor.independent, r_factor.centering))
    solution.resid_norm = abs(residual := float(matrix[size - 1, -2]))
    sigma = abs(residual) / math.sqrt(likelihood.df)
    cautions, boundaries = list(_cautions(optimum)), list(_boundaries(optimum))
    for caution in cautions:
        warn(caution)
    if isinstance(sample, InMemory):
        specs: dict[str, Any] = {
            name: grouping.spec for name, grouping in sample.rows.groupings.items()
        }
    else:
        specs = dict(sample.reader.groupings)
    slots = products.slots
    model = Mixed.extending(
        base,
        solution=solution,
        notes=(*cautions, *boundaries, *(() if slots is None else slots.notes)),
        method=method,
        criterion=point.criterion,
        n_theta=len(point.theta),
        singular=bool(boundaries),
        components=tuple(_components(optimum, sigma, random)),
        factors=Factors({name: specs[name] for name in products.levels.labels}, products.levels),
        effects=tuple(_effects(point, sigma, residual)),
        changes=changes,
        widening=widening,
        unwhitened=r_factor.matrix,
    )
    vars(model)["products"] = products
    return model


def _require_replication(base: Estimate, products: Products) -> None:
    for name, count in zip(products.levels.names, products.levels.sizes):
        if count == 1:
            raise DataError(
                f"The grouping {name} has a single level in the rows used, so it has no variance "
                "to estimate. Leave out its random effect."
            )
        if count == base.totals.nobs and products.slots is None:
            raise DataError(
                f"The grouping {name} has a level for each row, so its effects cannot be told "
                "from the residuals. Leave it out, or name the unit that several rows share."
            )
    if base.df_resid <= 0 or not base.solution.resid_norm:
        raise ModelError(
            "The fixed terms fit the response perfectly, which leaves no variance to estimate. "
            "Use fewer terms."
        )


def _components(optimum: Optimum, sigma: float, random: RandomPart) -> Iterator[Components]:
    likelihood = optimum.point.likelihood
    parts = list(likelihood.each(optimum.point.theta))
    for place in np.argsort(likelihood.places):
        term, theta = parts[place]
        covariance, found = term.covariance, term.covariance.correlations(theta)
        has_groups = isinstance(covariance, RandomCovariance) or bool(
            random.residual and random.residual.within
        )
        sds = sigma * np.sqrt(covariance.variances(theta))
        sds[covariance.vanished(theta)] = 0.0
        for block in (block for other, block in optimum.confounded if other == place):
            sds[_unknown(likelihood, place, block)] = np.nan
        unknown = set(compress(covariance.names, np.isnan(sds)))
        yield Components(
            term.name,
            term.levels * has_groups,
            tuple(covariance.names),
            sds,
            tuple(found),
            np.array([np.nan if unknown & set(pair) else rho for pair, rho in found.items()]),
        )
    if random.residual is None:
        yield Components("Residual", 0, ("",), np.array([sigma]), (), np.empty(0))


def _unknown(likelihood: Likelihood, place: int, block: slice) -> Array:
    """Which of a factor's variances change along the axes that the fixed terms hold."""
    covariance = likelihood.terms[place].covariance
    assert isinstance(covariance, RandomCovariance)
    to_user = covariance.to_user[:, block]
    along = to_user @ held_by_fixed_terms(likelihood, place, block)
    return np.asarray(norms(along, axis=1) > _APART * norms(to_user, axis=1))


def _effects(point: Point, sigma: float, residual: float) -> Iterator[Effects]:
    """b = ΨZ'Py, and given the coefficients its variance is σ²(Ψ - ΨZ'H⁻¹ZΨ)."""
    likelihood = point.likelihood
    for place, whitener in zip(np.argsort(likelihood.places), likelihood.whiteners):
        term, psi = likelihood.terms[place], point.psis[place]
        assert isinstance(term.covariance, RandomCovariance)
        scores = point.scores[likelihood.rows[place], -1].reshape(term.levels, term.width)
        carried = term.covariance.to_user @ psi
        known = np.einsum("ia,ib,lab->li", carried, carried, point.level_information[place])
        variances = (carried * term.covariance.to_user).sum(axis=1) - known
        yield Effects(residual * scores @ psi @ whitener.T, sigma * np.sqrt(variances.clip(min=0)))


def _describe(point: Point, place: int, block: slice) -> tuple[str, str, bool]:
    """A block's factor, its columns, and whether it has no variance at all."""
    term, span = point.likelihood.terms[place], point.likelihood.parameters[place]
    is_zero = not term.covariance.variances(point.theta[span])[block].any()
    return term.name, listing(term.covariance.names[block], quote=False), is_zero


def _cautions(optimum: Optimum) -> Iterator[str]:
    """What puts the estimates in doubt."""
    for place, block in optimum.confounded:
        group, _, is_zero = _describe(optimum.point, place, block)
        likelihood = optimum.point.likelihood
        names = likelihood.terms[place].covariance.names
        columns = listing(list(compress(names, _unknown(likelihood, place, block))), quote=False)
        effect = "counts as 0" if is_zero else "leaves the errors of those terms arbitrary"
        yield (
            f"{group} is both fixed and random: the fixed terms already fit each of its levels, so "
            f"the data cannot give the variance of its effects ({columns}), which is NaN, and "
            f"{effect}. Keep it on one side only."
        )
    if not optimum.converged:
        yield (
            "The search for the variances did not converge, so the estimates are in doubt. A "
            "residual variance may be tending to 0, or a correlation of the errors to 1. Simplify "
            "the random part."
        )
    if optimum.point.rounding > _ROUGH:
        yield (
            "The residual variance is so small beside the others that the estimates have only "
            f"about {-math.log10(optimum.point.rounding) - 1:.0f} correct digits. Fit the largest "
            "random term as fixed."
        )


def _boundaries(optimum: Optimum) -> Iterator[str]:
    term, theta = next(optimum.point.likelihood.each(optimum.point.theta))
    if names := list(compress(term.covariance.names, term.covariance.vanished(theta))):
        yield (
            f"Singular fit: the errors' variance at {listing(names, quote=False)} is estimated as "
            "0, or under a 100,000th of their mean variance. To simplify it, use one variance."
        )
    for place, block in optimum.singular:
        group, columns, is_zero = _describe(optimum.point, place, block)
        if (place, block) in optimum.confounded:
            continue
        if is_zero:
            yield (
                f"Singular fit: the variance of {group} ({columns}) is estimated as 0. The fit is "
                "valid, and leaving out that term gives the same estimates."
            )
        else:
            yield (
                f"Singular fit: the effects of {group} ({columns}) are perfectly correlated, or "
                "one is a combination of the others. The fit is valid. To simplify it, drop the "
                "slope that varies least, or the correlations by writing ||."
            )
