"""The saved fields of a mixed model. Its random part is read again from the formula."""

from betahat.core.saving.fields import (
    Fields,
    State,
    all_of,
    array,
    boolean,
    check,
    derived,
    dict_of,
    floats,
    holds,
    integer,
    list_of,
    number,
    one_of,
    optional,
    record_of,
    require,
    section,
    text,
    tuple_of,
)
from betahat.core.saving.sample import GROUPING_VARIABLE, check_cells
from betahat.inputs.design.groupings import Levels, Terms
from betahat.models.mixed.errors import METHODS
from betahat.models.mixed.model import Components, Effects, Factors, Method, Mixed
from betahat.numerics.arrays import Array

_NOT_NEGATIVE = holds(lambda values: not (values < 0).any(), "must not be negative")


def _build_factors(variables: State, terms: Terms, cells: list[Array]) -> Factors:
    specs, labels = ({name: pair[side] for name, pair in variables.items()} for side in (0, 1))
    return Factors(specs, Levels(terms, labels, cells))


def _cells_agree(state: State) -> None:
    for term, cells in zip(state["terms"], state["cells"]):
        check_cells(state["variables"], term, cells)


FIELDS: Fields = {
    "method": record_of(Method, reml=boolean, residual=optional(text), df=one_of(*METHODS)),
    "criterion": number(),
    "theta": floats(None),
    "singular": boolean,
    "components": tuple_of(
        record_of(
            Components,
            group=text,
            levels=integer(),
            names=tuple_of(text, "q", least=1),
            sds=all_of(array("f", "q"), _NOT_NEGATIVE),
            pairs=tuple_of(tuple_of(text, 2), "pairs"),
            correlations=all_of(
                array("f", "pairs"), holds(lambda x: not (abs(x) > 1).any(), "must not pass 1")
            ),
        )
    ),
    "factors": record_of(
        _build_factors,
        _cells_agree,
        variables=derived(
            lambda factors: {n: (factors.specs[n], x) for n, x in factors.levels.labels.items()},
            dict_of(GROUPING_VARIABLE),
        ),
        terms=derived(lambda f: f.levels.terms, tuple_of(tuple_of(text, least=1), "factors")),
        cells=derived(lambda f: f.levels.cells, list_of(array("i", None), "factors")),
    ),
    "effects": tuple_of(
        record_of(
            Effects,
            working=floats("levels", "q"),
            std_errors=all_of(floats("levels", "q"), _NOT_NEGATIVE),
        )
    ),
    "changes": floats(None, "rank", "rank"),
    "widening": optional(floats("rank", "rank")),
    "unwhitened": floats(None, "p + 2"),
    "origin": section(text),
}


def check_agreement(model: Mixed) -> None:
    levels, random = model.levels, model.random
    require(model.absorbed is None and model.covariance is None, "has fields of another kind")
    require(model.unrestricted is None, "cannot be restricted")
    require(model.df_resid > 0 and model.solution.resid_norm > 0, "has no residual variance")
    require(levels.terms == random.factors, "has other factors than its formula")
    require(set(levels.labels) == set().union(*levels.terms), "has a variable of no factor")
    require(len(model.design.others) == len(random.sides), "has other slopes than its formula")
    shapes = [(size, len(part.names)) for size, part in zip(levels.sizes, model.columns)]
    require([part.working.shape for part in model.effects] == shapes, "has misshapen effects")
    widths = [len(part.names) for part in model.components]
    require(widths and widths[:-1] == [q for _, q in shapes], "has misshapen components")
    for part, columns in zip(model.components, model.columns):
        require(list(part.names) == columns.names, "has components of other columns")
    require(len(model.changes), "has no changes")
    require((model.widening is None) == (model.method.df == "satterthwaite"), "has another df")
    check(floats(*model.r_factor.matrix.shape), model.unwhitened, "unwhitened")
    pivots = model.unwhitened[:, model.r_factor.independent].diagonal()
    require(pivots.all(), "unwhitened must have a pivot for each independent column")
