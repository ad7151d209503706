"""From a formula and any data to a design, and to what a reducer makes of its rows."""

from collections.abc import Collection, Mapping
from typing import Any

from betahat.data.sources import open_source
from betahat.errors import require_choice
from betahat.estimate.chunked import reduce_chunks
from betahat.estimate.in_memory import reduce_frame
from betahat.estimate.prepare import FitInputs, Job, ReducerFor, Summary
from betahat.estimate.sample import FitOptions


def read_data(
    formula: str,
    data: Any,
    fit_options: FitOptions,
    scope: Mapping[str, Any],
    reducer_for: ReducerFor[Summary],
    accepts: Collection[str] = (),
    group_by: tuple[str, ...] = (),
) -> FitInputs[Summary]:
    """The arguments are those of `Job`. Results of a reducer need ``merge`` only for chunks."""
    require_choice("missing", fit_options.row_options.missing, ("drop", "raise"))
    job, source = Job(formula, fit_options, scope, accepts, group_by), open_source(data)
    if source is None:
        return reduce_frame(data, job, reducer_for)
    return reduce_chunks(source, job, reducer_for)
