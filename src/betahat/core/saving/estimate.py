"""The saved fields that every `Estimate` has. docs/saving.md says what each means.

The state has the design and the R factor, which a restricted fit shares with the unrestricted one,
and then a record for each of the two, to which a kind adds its `Estimate.saved_fields`.
"""

import math
from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np

from betahat import limits
from betahat.core.absorbing.state import ABSORBED
from betahat.core.error_models import ClusterMoments, Covariance
from betahat.core.estimate import Estimate, Kind
from betahat.core.reduction import Totals
from betahat.core.saving.design import DESIGN
from betahat.core.saving.fields import (
    Field,
    Reading,
    State,
    all_of,
    any_of,
    anything,
    array,
    check,
    derived,
    dict_of,
    floats,
    holds,
    indices,
    integer,
    keyed,
    list_of,
    null,
    number,
    one_of,
    optional,
    record,
    record_of,
    require,
    section,
    sizes,
    text,
    tuple_of,
    within,
)
from betahat.core.saving.sample import option_state, restore_option, restore_sample, sample_state
from betahat.core.solution import Inequalities, Restrictions, RFactor, Solution, solve
from betahat.inputs.design import centering
from betahat.inputs.design.reference_values import moments_key
from betahat.inputs.design.spec import Design
from betahat.numerics.arrays import norm, norms

_LARGEST_CONDITION = 1e15


_OCCUPIED = Field(
    list_of(
        record(
            factors=list_of(text, least=2, most=limits.FACTORS_IN_A_TERM, distinct=True),
            cells=anything,
        )
    ),
    lambda occupied, whole: [{"factors": list(n), "cells": seen} for n, seen in occupied.items()],
    lambda crossings, reading: {tuple(one["factors"]): one["cells"] for one in crossings},
)
_SHARED = record(
    r_factor=keyed(
        "factor",
        record(
            independent=keyed("kept", indices("p", increasing=True)), matrix=floats(None, "p + 2")
        ),
    ),
    totals=record_of(
        Totals,
        nobs=integer(1),
        n_dropped=integer(),
        log_weights=number(),
        weighting=one_of("none", "weights", "gls"),
    ),
    solver=text,
    occupied=_OCCUPIED,
    stored_reference_values=derived(
        attrgetter("reference_values"), keyed("typical", dict_of(array("f", None)))
    ),
    notes=tuple_of(text),
    absorbed=section(ABSORBED),
)
_ENVELOPE = ("design", "fit", "unrestricted", "sample")

_RESTRICTIONS = record(
    labels=derived(attrgetter("restrictions.labels"), tuple_of(text, "j", least=1)),
    matrix=derived(attrgetter("restrictions.matrix"), floats("j", "p")),
    values=derived(attrgetter("restrictions.values"), floats("j")),
    fixed=derived(attrgetter("restrictions.fixed"), indices("p", increasing=True)),
    cov_root_working=keyed("root", floats("p", None)),
    aliased=indices("p", "aliased", increasing=True),
    restricted_null=derived(attrgetter("null"), keyed("null", floats("p", "aliased"))),
)
_INEQUALITIES = record_of(
    Inequalities,
    labels=tuple_of(text, "m", least=1),
    matrix=floats("m", "p"),
    values=floats("m"),
    signs=all_of(array("i", "m"), holds(lambda x: (np.abs(x) == 1).all(), "must be 1 or -1")),
    binding=array("b", "m"),
    equalities=integer(),
)


def _option_state(option: Any, whole: bool) -> Any:
    """A vector of groups has a value per row, so a file has empty text in its place."""
    if type(option) is list:  # of clusters in several ways
        return [_option_state(way, whole) for way in option]
    return option_state(option) if whole or isinstance(option, str | int) else ""


def _read_option(state: Any, reading: Reading) -> Any:
    return list(map(restore_option, state)) if type(state) is list else restore_option(state)


# The arguments of each kind of covariance that has any.
_COVARIANCE_OPTIONS = {
    "cluster": record(groups=any_of(list_of(text, least=2), integer(), text)),
    "CR2": record(groups=text),
    "HAC": record(maxlags=any_of(integer(), one_of(""))),
}


def _covariance_agrees(state: State) -> None:
    check(_COVARIANCE_OPTIONS.get(state["kind"], record()), state["options"], "options")
    require(("moments" in state) == (state["kind"] == "CR2"), "must have moments just if it is CR2")


def _moments_agree(state: State) -> None:
    require(len(state["within"]) > 1, "must have two clusters or more")
    # They have no units, and the df take their sixth powers.
    require(all((np.abs(part) < 1e40).all() for part in state.values()), "are too large")


_COVARIANCE = record_of(
    Covariance,
    _covariance_agrees,
    kind=text,
    label=text,
    meat_root=keyed("half", floats("rank", None)),
    df=any_of(one_of(math.inf), integer(1)),
    options=dict_of(Field(anything, _option_state, _read_option)),
    moments=section(
        record_of(
            ClusterMoments,
            _moments_agree,
            within=floats("clusters", "rank", "rank"),
            across=floats("clusters", "k", "rank"),
            metric=floats("k", "k"),
        )
    ),
)


def _refined_roots(model: Estimate) -> State | None:
    working, params = model.solution.cov_root_working, model.solution.refined_cov_root_params
    return None if params is None else {"working": working, "params": params}


def _fit_fields(kind: type[Estimate]) -> Field:
    return record(
        working=derived(attrgetter("solution.working"), floats("p")),
        params=derived(attrgetter("solution.params"), floats("p")),
        resid_norm=derived(attrgetter("solution.resid_norm"), keyed("residual", number(0))),
        restrictions=derived(
            lambda model: model.solution.restrictions and model.solution, optional(_RESTRICTIONS)
        ),
        inequalities=section(derived(attrgetter("solution.inequalities"), _INEQUALITIES)),
        refined_roots=section(
            derived(_refined_roots, record(working=floats("p", "rank"), params=floats("p", "rank")))
        ),
        covariance=optional(_COVARIANCE),
        cluster_overlap=section(
            derived(lambda m: m.covariance and m.covariance.overlap_root, floats("rank", "rank"))
        ),
        **kind.saved_fields(),
    )


def estimate_state(model: Estimate, whole: bool) -> State:
    """With ``whole``, as for a pickle, it has the rows too."""
    fields, base = _fit_fields(type(model)), model.unrestricted
    unrestricted = None
    if base is not None and base.r_factor is model.r_factor:
        unrestricted = fields.write(base, whole)
    elif base is not None:  # a kind whose weights depend on its coefficients
        unrestricted = estimate_state(
            replace(base, sample=None, stored_reference_values=model.reference_values), whole
        )
    return {
        "design": DESIGN.write(model.design, whole),
        **_SHARED.write(model, whole),
        "fit": fields.write(model, whole),
        "unrestricted": unrestricted,
        "sample": sample_state(model.sample) if whole and model.sample is not None else None,
    }


def restore_estimate(kind: type[Kind], state: State, reading: Reading) -> Kind:
    for key in _ENVELOPE:
        require(key in state, f"lacks {key!r}")
    if not reading.whole:
        check(DESIGN, state["design"], "design")
        check(null, state["sample"], "sample")
    design = DESIGN.read(state["design"], reading)
    p, base = design.width, state["unrestricted"]
    with sizes(**{"p": p, "p + 1": p + 1, "p + 2": p + 2}):
        shared = _restore_shared(design, state, reading)
        if isinstance(base, dict) and "design" in base:
            base = replace(restore_estimate(kind, base, reading), sample=shared.sample)
        elif base is not None:
            with within("unrestricted"):
                base = _restore_fit(kind, shared, base, reading)
        with within("fit"):
            model = _restore_fit(kind, replace(shared, unrestricted=base), state["fit"], reading)
    for fit in () if reading.whole else filter(None, (model, base)):
        fit.check_saved()
    return model


def _restore_shared(design: Design, state: State, reading: Reading) -> Estimate:
    if not reading.whole:
        _SHARED({key: value for key, value in state.items() if key not in _ENVELOPE})
        _check_against_design(state, design)
    fields, before = _SHARED.read(state, reading), None
    if (absorbed := fields.get("absorbed")) is not None:
        require(not design.layout.has_intercept, "absorbed cannot stand beside an intercept")
        require(absorbed.rank <= fields["totals"].nobs, "absorbed has a rank beyond the rows")
        design = replace(design, layout=replace(design.layout, memo={}, constant_absorbed=True))
        before = absorbed.lengths, norm(absorbed.original(design)[:, -1])
    if not reading.whole:
        _check_centering(design)
    r_factor = RFactor(
        **fields.pop("r_factor"),
        centering=centering.centering_of(design),
        unabsorbed_lengths=before,
    )
    if not reading.whole:
        check(_check_r_factor, r_factor, "factor")
    sample = state["sample"] and restore_sample(state["sample"], state["solver"])
    return Estimate(design, solve(r_factor), sample=sample, **fields)


def _restore_fit(kind: type[Kind], shared: Estimate, state: Any, reading: Reading) -> Kind:
    declared, free = _fit_fields(kind), shared.solution
    if not reading.whole:
        require(type(state) is dict and "restrictions" in state, "lacks 'restrictions'")
        check(optional(_RESTRICTIONS), held := state["restrictions"], "restrictions")
        with sizes(rank=free.rank if held is None else held["root"].shape[1]):
            declared(state)
        paired = (held is None) == (shared.unrestricted is None)
        require(paired, "must have both restrictions and an unrestricted fit, or neither")
        _check_sections(state, free)
    fields = declared.read(state, reading)
    found = {name: fields.pop(name, None) for name in ("working", "params", "inequalities")}
    found["resid_norm"] = float(fields.pop("resid_norm"))
    if held := fields.pop("restrictions"):
        equations = [held.pop(name) for name in ("matrix", "values", "labels", "fixed")]
        found |= held | {"restrictions": Restrictions(*equations)}
    if roots := fields.pop("refined_roots", None):
        found |= {"cov_root_working": roots["working"], "refined_cov_root_params": roots["params"]}
    if (overlap := fields.pop("cluster_overlap", None)) is not None:
        require(fields["covariance"], "has a cluster_overlap, but no robust covariance")
        fields["covariance"] = fields["covariance"]._replace(overlap_root=overlap)
    return kind.extending(shared, solution=replace(free, **found), **fields)


def _check_against_design(state: State, design: Design) -> None:
    independent, matrix = state["factor"]["kept"], state["factor"]["matrix"]
    check(floats(len(independent) + 2, None), matrix, "factor", "matrix")
    with within("occupied"):
        _check_occupied(state["occupied"], design)
    with within("typical"):
        _check_typical(state["typical"], design, may_overflow=np.abs(matrix).max() > 1e290)


def _check_occupied(occupied: list[State], design: Design) -> None:
    """A model that selection has narrowed keeps the crossings of the one that it came from."""
    sizes = design.layout.factors
    for place, own in enumerate(occupied):
        cells = own["cells"]
        check(array("b", *map(sizes.get, own["factors"])), cells, place, "cells")
        for axis in range(cells.ndim):
            others = tuple(other for other in range(cells.ndim) if other != axis)
            require(cells.size and cells.any(axis=others).all(), "has a level without rows")
    crossings = {frozenset(crossing["factors"]) for crossing in occupied}
    for term in design.layout.terms:
        factors = frozenset(name for name in term.variables if name in sizes)
        if len(factors) > 1 and factors not in crossings:
            covered = any(factors < crossing for crossing in crossings)
            require(covered, f"lacks the cells of {term.name}")


def _check_typical(values: State, design: Design, may_overflow: bool) -> None:
    widths = {name: v.width for name, v in design.inputs.items() if v.levels is None}
    for name in widths if design.layout.factors else ():
        require(name in values, f"lacks {name!r}")
    moments = {moments_key(column) for column in design.kinds}
    for name, value in values.items():
        size = 2 if name in moments else widths.get(name)
        check(array("f", size) if may_overflow else floats(size), value, name)
        require(name not in moments or not value[1] < 0, "has a negative standard deviation")


def _check_centering(design: Design) -> None:
    layout = design.layout
    for subterm in layout.subterms:
        if subterm.start in design.centered_subterms:
            possible = subterm.numerics and centering.can_center(layout, subterm)
            require(possible, "design.terms centres columns that cannot be centred")


def _check_r_factor(r_factor: RFactor) -> None:
    matrix, rank = r_factor.matrix, r_factor.rank
    rows = np.searchsorted(r_factor.independent, np.arange(r_factor.width), side="right")
    below = np.arange(rank + 2)[:, None] >= np.append(rows, rank + 1)
    require(not matrix[:, :-1][below].any(), "must be in echelon form")
    require(r_factor.triangle.diagonal().all(), "must have a pivot for each independent column")
    require(r_factor.inflation < _LARGEST_CONDITION, "has dependent columns")
    require(np.isfinite(r_factor.lengths).all() and r_factor.ones.any(), "has an impossible column")


def _check_sections(state: State, free: Solution) -> None:
    held = state["restrictions"]
    if bounds := state.get("inequalities"):
        labels = [] if held is None else held["labels"]
        binding = set(compress(bounds["labels"], bounds["binding"]))
        fits = (
            bounds["equalities"] <= len(labels) and set(labels[bounds["equalities"] :]) <= binding
        )
        require(fits, "has inequalities that do not match the restrictions")
    if roots := state.get("refined_roots"):
        require(held is None, "has refined_roots beside restrictions")
        rough = {"working": free.cov_root_working, "params": free.cov_root_params}
        for key, root in rough.items():
            near = norms(roots[key] - root, axis=1) <= 0.9 * norms(root, axis=1)
            require(near.all(), "has refined_roots that do not match the R factor")
        # The correction is triangular, and changes no pivot by as much as half.
        rows = free.r_factor.independent
        pivots = roots["working"][rows].diagonal() / rough["working"][rows].diagonal()
        require((pivots > 0.5).all(), "has refined_roots that are singular, or nearly so")
