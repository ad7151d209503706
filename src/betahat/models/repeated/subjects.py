"""Long data as a table of subjects by cells: which factors are within, and who is complete."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from betahat import limits
from betahat.analysis.grid import cell_index, cell_labels
from betahat.errors import DataError, FormulaError, LimitError, listing, plural
from betahat.inputs.data.columns import by_row, level_label, read_labels
from betahat.inputs.design.groupings import Partition
from betahat.inputs.design.model_frame import RowOptions, build_model_frame
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, cell_numbers
from betahat.inputs.formula.spelling import spell
from betahat.inputs.sample import InMemory
from betahat.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Subjects:
    """The N subjects who have all m cells of the within factors, the last varying fastest."""

    name: str  # the column that identifies them
    within: tuple[str, ...]
    # The mean of the response in each subject's cell, less the response's centre.
    means: Array  # (N, m)
    example_rows: Array  # (N, m): one of that cell's rows
    # Those rows, and the place of each in the flattened `means`.
    members: Array  # (rows of these subjects,)
    places: Array  # (rows of these subjects,)
    most_repeats: int  # the most rows in one subject's cell
    has_repeats: bool  # whether any subject, complete or not, has several
    dropped: list[Any]  # the labels of the other subjects
    scarcest: str  # the cell that the fewest subjects have; empty if all have every cell
    # Within factors that would be between factors, if groups of unequal size shared their subjects'
    # labels: every subject who lacks a cell lacks whole levels of it.
    doubtful: tuple[str, ...]


def arrange(design: Design, sample: InMemory, name: str) -> Subjects:
    rows, response = sample.rows, design.responses[0]
    subjects = Partition.of(name, [rows.groupings[name].codes])
    within = _within_factors(design, rows, subjects)
    sizes = tuple(len(design.levels(factor)) for factor in within)
    count = math.prod(sizes)
    if count > limits.DESIGN_COLUMNS:
        raise LimitError(
            f"The within factors {listing(within)} cross in {count:,} cells; the limit is "
            f"{limits.DESIGN_COLUMNS:,}. Leave out any that only numbers the trials."
        )
    cells = cell_numbers([rows.values[factor] for factor in within[::-1]], sizes[::-1])
    pairs = Partition.of(name, [subjects.codes, cells])
    example_rows = _example_rows(pairs)
    held = np.bincount(subjects.codes[example_rows])
    complete = held == count
    holders = np.bincount(cells[example_rows], minlength=count)
    scarcest = cell_labels(cell_index(design, within)[[int(holders.argmin())]])[0]
    if not complete.any():
        raise DataError(
            f"No subject has all {count:,} cells of {' × '.join(within)}: {scarcest} has "
            f"{holders.min():,} of the {len(complete):,} subjects. A factor that varies within "
            f"subjects is taken as within. If it is not, give each subject its own {name!r}, also "
            f"across groups. If subjects only lack cells, use bh.mixed, with (1 | {spell(name)})."
        )
    doubtful = tuple(
        factor
        for factor, size in zip(within, sizes)
        if len(within) > 1
        and not complete.all()
        and np.array_equal(held, _levels_held(subjects, rows.values[factor]) * (count // size))
    )
    members = np.flatnonzero(complete[subjects.codes])
    places = (np.cumsum(complete) - 1)[subjects.codes[members]] * count + cells[members]
    table = Partition(name, places, np.bincount(places))
    centered = rows.values[response][members] - design.variables[response].center
    example_rows = members[_example_rows(table)].reshape(-1, count)
    return Subjects(
        name,
        within,
        (np.bincount(places, centered) / table.sizes).reshape(-1, count),
        example_rows,
        members,
        places,
        int(table.sizes.max()),
        not pairs.is_single_rows,
        _dropped(sample, name, example_rows[:, 0]),
        "" if complete.all() else scarcest,
        doubtful,
    )


def _example_rows(partition: Partition) -> Array:
    """A row of each group."""
    rows = np.empty(len(partition.sizes), dtype=np.intp)
    rows[partition.codes] = np.arange(len(partition.codes))
    return rows


def _levels_held(subjects: Partition, codes: Array) -> Array:
    """How many levels of a factor each subject has."""
    return np.bincount(subjects.codes[_example_rows(Partition.of("", [subjects.codes, codes]))])


def _within_factors(design: Design, rows: Rows, subjects: Partition) -> tuple[str, ...]:
    name = subjects.name
    for variable, coded in design.inputs.items():
        if coded.spec.all_columns() == (name,) and len(coded.levels or ()) == len(subjects.sizes):
            raise FormulaError(f"subject={name!r} is enough: leave {variable} out of the formula.")
    if subjects.is_single_rows:
        raise DataError(
            f"Each {name!r} has one row, so nothing is repeated. The data need a row for each "
            "subject and condition: DataFrame.melt makes those from a column per condition. If "
            "each subject was measured once, use bh.aov."
        )
    within, first_of_subject = [], _example_rows(subjects)[subjects.codes]
    for variable in design.inputs:
        values, levels = rows.values[variable], design.levels(variable)
        if levels:
            differs = values != values[first_of_subject]
        else:  # a basis may round equal values differently
            gaps = np.abs(values - values[first_of_subject])
            differs = by_row(gaps > 1e-12 * np.ptp(values, axis=0))
        if not differs.any():
            continue
        if not levels:
            raise DataError(
                f"The covariate {variable} varies within {name} {_label(rows, name, differs)[0]}, "
                "and only covariates with one value for each subject can be used. Write the bare "
                f"column to make it a within factor, or use bh.mixed, with (1 | {spell(name)})."
            )
        _require_within(design, rows, subjects, variable, differs)
        within.append(variable)
    if not within:
        raise DataError(
            f"No factor of the formula varies within a {name!r}. Add the factor that tells a "
            f"subject's rows apart. If they are only replicates, use bh.aov with Error({name})."
        )
    return tuple(within)


def _require_within(
    design: Design, rows: Rows, subjects: Partition, factor: str, differs: Array
) -> None:
    """Refuse a factor that sorts most subjects into groups, but puts some in two.

    Those who drop out early also show one level, but they all show the same.
    """
    varies = np.bincount(subjects.codes[differs], minlength=len(subjects.sizes)) > 0
    steady = ~varies & (subjects.sizes > 1)
    codes, name = rows.values[factor], subjects.name
    if steady.sum() <= varies.sum() or not np.ptp(codes[steady[subjects.codes]]):
        return
    first = subjects.codes == subjects.codes[differs.argmax()]
    levels = [design.levels(factor)[code] for code in np.unique(codes[first])]
    culprits = _label(rows, name, differs)
    raise DataError(
        f"{name} {culprits[0]} is in more than one group of {factor}: {listing(levels)}. "
        + (f"So is {name} {listing(culprits[1:], quote=False)}. " if culprits[1:] else "")
        + f"The other {plural(int(steady.sum()), 'subject')} each stay in one. Correct those rows, "
        f"or give different subjects different labels. If {factor} is a within factor, choose the "
        "subjects who have all its levels with subset=."
    )


def _label(rows: Rows, name: str, which: Array) -> list[str]:
    """The subjects of some rows, as they first appear."""
    grouping = rows.groupings[name]
    return [level_label(label) for label in grouping.labels[pd.unique(grouping.codes[which])]]


def _dropped(sample: InMemory, name: str, complete_rows: Array) -> list[Any]:
    """With those who lost every row to missing values, but none that ``subset`` excludes."""
    rows = sample.rows
    if rows.used_rows is None and len(complete_rows) == len(rows.groupings[name].labels):
        return []
    column = read_labels(rows.frame.raw(name), name)
    subset = RowOptions(subset=sample.fit_options.row_options.subset)
    wanted = build_model_frame({}, rows.frame, subset).used_rows
    seen = pd.unique(column.values if wanted is None else column.values[wanted])
    left = seen[(seen >= 0) & ~np.isin(seen, rows.pick(column.values)[complete_rows])]
    return [(column.levels or ())[code] for code in left]
