"""Row blocks of the design, filled from the variables' arrays.

A block is a Fortran-ordered view of one buffer, which the next block overwrites.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from betahat.inputs.design import centering
from betahat.inputs.design.rows import Rows
from betahat.inputs.design.spec import Design, Subterm
from betahat.numerics.arrays import ALL, Array, spans

_BLOCK_ENTRIES = 400_000
_WIDE, _WIDE_BLOCK_ENTRIES = 400, 11_000_000


def block_rows(width: int) -> int:
    if width > _WIDE:  # each column of a block costs a call, so short ones would be mostly that
        return min(max(_WIDE_BLOCK_ENTRIES // width // 2048, 1), 8) * 2048
    return min(max(_BLOCK_ENTRIES // max(width, 1) // 2048, 1), 8) * 2048


def buffers(
    size: int, width: int, step: int | None = None, stripe: slice = ALL
) -> Iterator[tuple[slice, Array]]:
    """Stretches of rows, each with room for ``width`` columns, transposed."""
    step = step or block_rows(width)
    buffer = np.empty(min(size, step) * width)
    for part in spans(size, step, stripe):
        count = part.stop - part.start
        yield part, buffer[: count * width].reshape(width, count)


def full_width(design: Design) -> int:
    """The design's columns, the responses, and a constant if the coding provides none."""
    return design.width + len(design.responses) + (centering.constant(design.layout) is None)


def products(design: Design, rows: Rows, subterm: Subterm, part: slice | Array) -> Array:
    """The products of a subterm's numeric variables, a row for each."""
    result: Array | None = None
    for name in subterm.numerics:
        values = rows.values[name][part]
        if subterm.start in design.centered_subterms:
            values = values - design.variables[name].center
        values = np.atleast_2d(values.T)
        result = (
            values if result is None else (values[:, None] * result).reshape(-1, values.shape[1])
        )
    assert result is not None
    return result


def fill(design: Design, rows: Rows, part: slice, out: Array, as_stored: bool = False) -> None:
    """Write the working columns, and as many of the further columns as ``out`` has room for.

    ``as_stored`` leaves main effects and responses uncentred.
    """
    centered = () if as_stored else design.centered_subterms
    for subterm in design.layout.subterms:
        if subterm.plain:
            name = subterm.numerics[0]
            values = rows.values[name][part]
            target = out[subterm.start] if values.ndim == 1 else out[subterm.columns].T
            if subterm.start in centered:
                np.subtract(values, design.variables[name].center, target)
            else:
                target[...] = values
        elif subterm.factors:
            target = out[subterm.columns]
            subterm.coding.take(subterm.cells(rows.values, part), axis=1, out=target, mode="clip")
            if subterm.numerics:
                values = products(design, rows, subterm, part)
                target *= values if len(values) == 1 else values[subterm.product]
        else:
            out[subterm.columns] = (
                products(design, rows, subterm, part) if subterm.numerics else 1.0
            )
    end = design.width + len(design.responses)
    for name, place in zip(design.responses, range(design.width, len(out))):
        center = 0.0 if as_stored else centering.response_center(design, name)
        np.subtract(rows.target(name, part), center, out[place])
    if len(out) > end:
        out[end:] = 1.0


def design_blocks(design: Design, rows: Rows) -> Iterator[tuple[slice, Array]]:
    """Unweighted blocks of the working columns."""
    for part, out in buffers(rows.size, design.width):
        fill(design, rows, part, out)
        yield part, out.T


def whiten(rows: Rows, block: Array, part: slice) -> Array:
    """A block with errors of equal variance, which may be the same block overwritten."""
    if rows.whitener is not None:
        return np.asarray(solve_triangular(rows.whitener, block, lower=True, check_finite=False))
    if rows.weights is not None:
        block *= np.sqrt(rows.weights[part])[:, None]
    return block


def whitened_blocks(
    design: Design, rows: Rows, width: int, stripe: slice = ALL
) -> Iterator[tuple[slice, Array]]:
    """Blocks of the first ``width`` of all columns. A row stands once, whatever its count."""
    for part, out in buffers(
        rows.size, width, None if rows.whitener is None else rows.size, stripe
    ):
        fill(design, rows, part, out)
        yield part, whiten(rows, out.T, part)


def weighted_blocks(design: Design, rows: Rows, stripe: slice = ALL) -> Iterator[Array]:
    """Blocks of all columns, such that plain least squares on them fits the model."""
    for part, block in whitened_blocks(design, rows, full_width(design), stripe):
        if rows.freq_weights is not None:
            block *= np.sqrt(rows.freq_weights[part])[:, None]
        yield block


def sketch(design: Design, rows: Rows, count: int) -> Array:
    """Up to ``count`` evenly spaced rows of `weighted_blocks`."""
    part = slice(None, None, (rows.size // count + 1) | 1)  # an odd step, as cycles are often even
    out = np.empty((full_width(design), len(range(rows.size)[part])))
    fill(design, rows, part, out)
    if rows.total_weights is not None:
        out *= np.sqrt(rows.total_weights[part])
    return out.T


def design_matrix(design: Design, rows: Rows) -> Array:
    """The n × p matrix as the user means it."""
    out = np.empty((design.width, rows.size))
    fill(replace(design, centered_subterms=frozenset()), rows, slice(None), out)
    return out.T


def multiply(design: Design, rows: Rows, coefficients: Array) -> Array:
    """The working columns times a vector, without forming the columns of factors."""
    total = np.zeros(rows.size)
    for subterm in design.layout.subterms:
        weights = coefficients[subterm.columns]
        if not len(weights):
            continue
        by_product = (subterm.product == np.arange(subterm.product.max() + 1)[:, None]) * weights
        table = by_product @ subterm.coding
        for part in spans(rows.size, 65_536):
            values = (
                table.take(subterm.cells(rows.values, part), axis=1) if subterm.factors else table
            )
            if subterm.numerics:
                values = values * products(design, rows, subterm, part)
            total[part] += values[0] if len(values) == 1 else values.sum(axis=0)
    return total
