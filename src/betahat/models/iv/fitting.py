"""Two-stage least squares, from one R factor.

The data are reduced once, to the *joint* regression of y on the exogenous columns, the excluded
instruments and the endogenous columns, in that order. The first rows of its R factor span the
instruments, so projecting a column on them is zeroing its later rows. The second stage is least
squares on those projections. Residuals use the columns as they were observed.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from betahat.analysis.coefficients import warn_of_aliasing
from betahat.core.reduction import reducer_of
from betahat.core.solution import solve
from betahat.core.solving import estimate_of
from betahat.errors import FormulaError, ModelError, listing, plural, suggestion, warn
from betahat.inputs.data.sources import open_source
from betahat.inputs.design import centering
from betahat.inputs.design.reference_values import Means, find_reference_values, take_means
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Layout, Term
from betahat.inputs.formula.parse import Formula, require_text
from betahat.inputs.formula.spelling import split_sides
from betahat.inputs.formula.structure import outer_tokens
from betahat.inputs.reading import Job, read_data
from betahat.inputs.sample import FitOptions
from betahat.models.iv.model import IvModel, r_factor_of
from betahat.numerics.arrays import Array

_EXAMPLE = "as in iv('y ~ x + d', df, 'd ~ z1 + z2')"


def fit_model(
    formula: str, data: Any, instruments: str, options: FitOptions, scope: Mapping[str, Any]
) -> IvModel:
    source = open_source(data)

    def reducer_for(parsed: Formula) -> Callable[[Design, Rows], _Pass]:
        _require_roles(parsed)
        reducer: Callable[[Design, Rows], Any] = reducer_of(options.solver)
        if parsed.absorbed:
            from betahat.core.absorbing.fitting import first_pass  # it loads scipy.sparse

            if source is not None:
                source.require_another_pass("to absorb factors")
            reducer = partial(first_pass, parsed.absorbed)
        return partial(_Pass.of, reducer, source is not None)

    job = Job(formula, options, scope, ["absorbed"], others=_sides(formula, instruments))
    inputs: Any = read_data(job, data, reducer_for)
    _warn_of_shared_variables(inputs.design)
    (design, both), (reduction, means) = _designs(inputs.design), inputs.reduction
    values = means and find_reference_values(both, means)
    of_joint = replace(inputs, design=both, reduction=reduction, reference_values=values)
    if inputs.formula.absorbed:
        from betahat.core.absorbing.effects import without_intercept
        from betahat.core.absorbing.fitting import WithinFit

        within, design = WithinFit(of_joint), without_intercept(design)
        joint = within.estimate(within.design, None)
    else:
        joint = estimate_of(of_joint)
    # Until it is solved, the model has the joint solution.
    model = IvModel.extending(
        joint,
        design=design,
        stored_reference_values=inputs.reference_values,
        joint=replace(joint, sample=None),
        instruments=instruments,
    )
    model = _second_stage(model)
    warn_of_aliasing(model)
    if reason := model.undefined_reason():
        warn(reason)
    return model


def _sides(formula: str, instruments: str) -> tuple[str, str, str]:
    """The endogenous terms, the excluded instruments, and all the instruments, as right sides."""
    require_text(formula)
    right = split_sides(formula)[1]
    endogenous, excluded = split_sides(instruments) if isinstance(instruments, str) else ("", "")
    if not (endogenous.strip() and excluded.strip()) or _before_bar(excluded) != excluded:
        raise FormulaError(
            "The third argument has the endogenous terms, a ~ and the excluded instruments, "
            f"{_EXAMPLE}. Absorbed factors go in the formula alone."
        )
    return endogenous, excluded, f"{_before_bar(right)} - ({endogenous}) + ({excluded})"


def _before_bar(side: str) -> str:
    bars = (token.start for token in outer_tokens(side, 0, len(side)) if token.text == "|")
    return side[: next(bars, None)]


def _require_roles(formula: Formula) -> None:
    for caution in (*formula.others[0].cautions, *formula.others[1].cautions):
        warn(caution)
    terms, endogenous, excluded = (
        {frozenset(term): ":".join(term) for term in side.terms if term}
        for side in (formula, *formula.others[:2])
    )
    if not endogenous:
        raise FormulaError(f"No term is named as endogenous. Put it left of the ~, {_EXAMPLE}.")
    if not excluded:
        raise FormulaError(f"There are too few instruments: none is right of the ~, {_EXAMPLE}.")
    for name in (name for term, name in endogenous.items() if term not in terms):
        raise FormulaError(
            f"The endogenous {name} is not a term of the formula, which must have it too, "
            f"{_EXAMPLE}. {suggestion(name, list(terms.values()))}"
        )
    for term in excluded.keys() & endogenous.keys():
        raise FormulaError(f"{excluded[term]} is endogenous, so it cannot be an instrument.")
    if repeated := [name for term, name in excluded.items() if term in terms]:
        raise FormulaError(
            f"{listing(repeated, quote=False)} is in the formula, so it is not an excluded "
            "instrument. Exogenous terms instrument themselves: list only the others after the ~."
        )


def _terms_among(design: Design, side: Design) -> list[Term]:
    wanted = {frozenset(term.variables) for term in side.layout.predictors}
    return [term for term in design.layout.terms if frozenset(term.variables) in wanted]


def _designs(design: Design) -> tuple[Design, Design]:
    """The model's and the joint one, in which a column is centred alike.

    Centring takes other columns off a column. It stays only where those are exogenous, and an
    endogenous column keeps only its constant, so that each can be read from the joint R factor.
    """
    left, right, every = design.others
    endogenous, excluded = _terms_among(design, left), _terms_among(every, right)
    exogenous = [term for term in design.layout.terms if term not in endogenous]
    sources = (design, exogenous), (every, excluded), (design, endogenous)
    names: list[str] = []
    terms, centered, kept = [], set(), set()
    known = design.layout.restricted_to(exogenous)
    has_constant = centering.constant(known) is not None
    for source, chosen in sources:
        for term in chosen:
            moved = []
            for part in term.subterms:
                moved.append(replace(part, start=len(names)))
                names += source.layout.names[part.columns]
                is_sound = (
                    has_constant
                    if part.plain
                    else term not in endogenous and centering.can_center(known, moved[-1])
                )
                if part.start in source.centered_subterms and is_sound:
                    centered.add(moved[-1].start)
                    kept |= {part.start} if source is design else set()
            terms.append(Term(term.variables, tuple(moved)))
    variables, response = design.variables, design.responses[0]
    if not has_constant:
        variables = variables | {response: replace(variables[response], center=0.0)}
    design = replace(design, variables=variables, centered_subterms=frozenset(kept), others=())
    layout = Layout(tuple(terms), tuple(names))
    return design, replace(design, layout=layout, centered_subterms=frozenset(centered))


class _Pass(NamedTuple):
    """What is kept of some rows, for the joint design."""

    reduction: Any
    means: Means | None  # only chunks need them taken in advance

    @classmethod
    def of(
        cls, reducer: Callable[[Design, Rows], Any], chunked: bool, design: Design, rows: Rows
    ) -> "_Pass":
        joint = _designs(design)[1]
        return cls(reducer(joint, rows), take_means(joint, rows) if chunked else None)

    def merge(self, other: "_Pass") -> "_Pass":
        means = self.means and other.means and self.means.merge(other.means)
        return _Pass(self.reduction.merge(other.reduction), means)


def _warn_of_shared_variables(design: Design) -> None:
    """A square or an interaction of an endogenous variable is endogenous too."""

    def columns(term: Term) -> set[str]:
        variables = [design.variables[name] for name in term.variables]
        return {
            column
            for variable in variables
            for column in (
                [variable.spec.name] if variable.reads_other_rows else variable.spec.all_columns()
            )
        }

    endogenous = _terms_among(design, design.others[0])
    for term in (term for term in design.layout.predictors if term not in endogenous):
        if within := [one.name for one in endogenous if set() < columns(one) <= columns(term)]:
            warn(
                f"{term.name} is taken as exogenous, though it is made from the endogenous "
                f"{within[0]}. Unless that is meant, put it left of the ~ too, with an instrument."
            )


def _second_stage(model: IvModel) -> IvModel:
    joint, places, design = model.joint, model.places, model.design
    observed = joint.r_factor.matrix[:, [*places, -2, -1]]
    projected = observed.copy()
    projected[model.ranks[1] :, :-2] = 0.0
    columns = [*places, joint.design.width]
    r_factor, whole = (r_factor_of(joint, design, columns, part) for part in (projected, observed))
    _require_identified(model, np.setdiff1d(r_factor.aliased, whole.aliased), whole.aliased)
    absorbed = joint.absorbed and joint.absorbed.of_columns(columns)
    return replace(model, absorbed=absorbed).with_solution(solve(r_factor))


def _require_identified(model: IvModel, lost: Array, aliased: Array) -> None:
    """``lost`` are the columns that only the projection makes aliased."""
    joint, (exogenous, instruments) = model.joint, model.ranks
    names, excluded = joint.design.layout.names, model.excluded
    idle = np.intersect1d(excluded, joint.r_factor.aliased)
    others = "the other instruments" + (
        " and the exogenous terms"
        if joint.absorbed is None
        else ", the exogenous terms and the absorbed factors"
    )
    for term in joint.design.layout.terms:
        if len(idle) and np.isin(term.columns, idle).all():
            raise ModelError(
                f"The instrument {term.name} adds nothing, as it is determined by {others}. "
                "Leave it out, or use one that varies apart from them."
            )
    if len(lost):
        endogenous = [names[j] for j in np.setdiff1d(model.endogenous, model.places[aliased])]
        if instruments - exogenous < len(endogenous):
            given = [names[j] for j in np.setdiff1d(excluded, idle)]
            raise ModelError(
                f"There are too few instruments: {plural(len(endogenous), 'endogenous column')} "
                f"({listing(endogenous, quote=False)}) but {len(given)} excluded "
                f"({listing(given, quote=False)}). Give at least one for each."
            )
        raise ModelError(
            f"The instruments do not identify {listing(endogenous, quote=False)}: what they "
            "predict is collinear with the other columns. Add an instrument that moves it apart."
        )
    if len(idle):
        warn(
            f"Some columns of the instruments are left out, as they are determined by {others}: "
            f"{listing([names[j] for j in idle], 10)}."
        )
