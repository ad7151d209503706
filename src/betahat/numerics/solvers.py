"""The solvers that ``solver=`` names, their protocol and their registry."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

import numpy as np

from betahat.errors import BetahatError, suggestion
from betahat.numerics.arrays import EPS, Array, nonzero
from betahat.numerics.householder import Householder


@runtime_checkable
class Solver(Protocol):
    """A way to reduce the rows of a least-squares problem to a small R factor.

    Only `factorize` is required. A solver may also have:

    ``name``
        What ``fit.solver`` reports; by default the name of its class.
    ``solve(triangle)``
        The coefficients, from the upper triangular factor of ``[X y]`` without the aliased
        columns. By default they come from back substitution.

    betahat decides the rank itself, and warns if the solver's answer has lost digits.
    """

    def factorize(self, blocks: Iterable[Array]) -> Array:
        """Reduce row blocks of ``[X y]`` to one matrix with the same cross-products.

        Parameters
        ----------
        blocks : iterable of ndarray
            At least one float64 block, already weighted, centred and scaled. All have the same
            columns, which may be linearly dependent. Each is the solver's to keep or overwrite.

        Returns
        -------
        ndarray
            Any ``F`` with those columns for which ``F.T @ F`` is the sum of ``B.T @ B``.
        """


# The Gram matrix of row blocks, and its Cholesky triangle.


NARROW = 32
STRIP = 512


class Cholesky:
    """Sums the cross-products and takes their Cholesky triangle."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        floors = pivot_floors(products)
        with suppress(np.linalg.LinAlgError):
            triangle = np.linalg.cholesky(products).T
            if (triangle.diagonal() ** 2 > floors).all():
                return triangle
        # LAPACK stops at a dependent column. This form steps over it.
        triangle = np.zeros_like(products)
        for j, floor in enumerate(floors):
            row = products[j, j:] - triangle[:j, j] @ triangle[:j, j:]
            if row[0] > floor:
                triangle[j, j:] = row / np.sqrt(row[0])
        return triangle


def pivot_floors(products: Array) -> Array:
    """The size under which a pivot of these cross-products is only rounding."""
    return np.asarray(64 * EPS * products.diagonal())


def gram(blocks: Iterable[Array]) -> Array:
    total: Array | None = None
    for block in blocks:
        products = _cross_products(block)
        total = products if total is None else np.add(total, products, out=total)
    assert total is not None
    return total


def _cross_products(block: Array) -> Array:
    rows, width = block.shape
    if not 1 < width <= NARROW or rows < STRIP or not block.flags.f_contiguous:
        return np.asarray(block.T @ block)
    # A ragged last block goes by strips too: whole, it would wake BLAS's threads beside ours.
    block, rest = block[: rows - rows % STRIP], block[rows - rows % STRIP :]
    # For few columns OpenBLAS's general product of short strips is twice as fast as its
    # symmetric one. Leaving the first row out keeps NumPy from choosing the latter.
    strips = block.T.reshape(width, -1, STRIP).transpose(1, 0, 2)
    products = np.empty((width, width))
    (strips[:, 1:] @ strips.transpose(0, 2, 1)).sum(axis=0, out=products[1:])
    products[0, 1:] = products[1:, 0]
    products[0, 0] = np.einsum("i,i", block[:, 0], block[:, 0])
    return products + rest.T @ rest if len(rest) else products


# Gauss-Doolittle elimination by multiplier matrices, after Gamaletsos (1966).
#
# Row i of the A table is row i of the moments less what earlier rows explain, and row i of the B
# table is that over its pivot. As matrices applied from the left the same steps are: the identity;
# for each row, one that eliminates it and one that divides by its pivot; then, from the last row
# but one upwards, one that clears the row right of its diagonal. That is 3k - 1 in all.
#
# When the first column is the constant, eliminating it leaves the moments about the means.


class Doolittle:
    """The A rows over the roots of their pivots are the R factor."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        a_rows, b_rows = eliminate(products)
        return np.asarray(b_rows * np.sqrt(a_rows.diagonal())[:, None])

    def solve(self, triangle: Array) -> Array:
        moments = (triangle.T @ triangle)[:-1]
        slopes = moments[:, -1].copy()
        for row, entries in multiplier_rows(*eliminate(moments)):
            slopes[row] = entries @ slopes
        return slopes


def eliminate(moments: Array) -> tuple[Array, Array]:
    """The A and B rows of a symmetric matrix with any columns appended to it.

    A row that depends on earlier ones is zero in both.
    """
    a_rows, b_rows = np.zeros_like(moments), np.zeros_like(moments)
    for i, floor in enumerate(pivot_floors(moments)):
        row = moments[i, i:] - a_rows[:i, i] @ b_rows[:i, i:]
        if row[0] > floor:
            a_rows[i, i:], b_rows[i, i:] = row, row / row[0]
    return a_rows, b_rows


def multiplier_rows(a_rows: Array, b_rows: Array) -> Iterator[tuple[int, Array]]:
    """The 3k - 1 multiplier matrices in order. Each is the identity with one row replaced."""
    size = len(a_rows)
    for i in range(size):
        eliminating, dividing = np.zeros((2, size))
        eliminating[:i], eliminating[i] = -a_rows[:i, i], 1.0
        dividing[i] = 1 / a_rows[i, i] if a_rows[i, i] else np.nan
        yield i, eliminating
        yield i, dividing
    for i in range(size - 2, -1, -1):
        clearing = -b_rows[i, :size]
        clearing[i] = 1.0
        yield i, clearing


# The singular value decomposition, updated a row block at a time.


class SingularValues:
    """Keeps S V' of the rows so far, and solves by V S⁻¹ U' y."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        kept: list[Array] = []
        for block in blocks:
            _, values, right = np.linalg.svd(np.vstack([*kept, block]), full_matrices=False)
            kept = [values[:, None] * right]
        return kept[0]

    def solve(self, triangle: Array) -> Array:
        left, values, right = np.linalg.svd(triangle[:, :-1], full_matrices=False)
        return np.asarray(right.T @ (left.T @ triangle[:, -1] / values))


# Gauss-Jordan sweeps on the correlation matrix, after Bureš's ANAREG (1968).
#
# The columns are scaled to unit length. Sweeping the constant centres the others, and they are then
# scaled again, so that every later sweep works on their correlations.


class Sweep:
    """Each pivot's row, as it stands when it is swept, is a row of the R factor."""

    def factorize(self, blocks: Iterable[Array]) -> Array:
        return self.factorize_gram(gram(blocks))

    def factorize_gram(self, products: Array) -> Array:
        return _sweep_columns(products, len(products))[0]

    def solve(self, triangle: Array) -> Array:
        return _sweep_columns(triangle.T @ triangle, len(triangle) - 1)[1][:-1]


def sweep(matrix: Array, pivot: int) -> None:
    """Exchange one variable, in place. Sweeping it again undoes this."""
    size, row, column = matrix[pivot, pivot], matrix[pivot].copy(), matrix[:, pivot].copy()
    matrix -= np.outer(column, row / size)
    matrix[pivot], matrix[:, pivot] = row / size, -column / size
    matrix[pivot, pivot] = 1 / size


def _sweep_columns(products: Array, count: int) -> tuple[Array, Array]:
    """Sweep the first columns: the R factor's rows, and the last column's coefficients on them."""
    floors, scales = pivot_floors(products), np.ones(len(products))
    matrix, r_factor = products.copy(), np.zeros_like(products)
    for pivot in range(count):
        if pivot < 2:
            lengths = np.ones(len(matrix))
            lengths[pivot:] = nonzero(np.sqrt(np.abs(matrix.diagonal()[pivot:])))
            matrix /= np.outer(lengths, lengths)
            scales *= lengths
        if matrix[pivot, pivot] * scales[pivot] ** 2 > floors[pivot]:
            row = matrix[pivot, pivot:] / np.sqrt(matrix[pivot, pivot])
            r_factor[pivot, pivot:] = row * scales[pivot:]
            sweep(matrix, pivot)
    return r_factor, matrix[:, -1] * scales[-1] / scales


# Solvers by name: the built-in ones, those registered, and those of entry points.


ENTRY_POINT_GROUP = "betahat.solvers"

_BUILT_IN: dict[str, Solver | None] = {
    "auto": None,
    "qr": Householder(),
    "cholesky": Cholesky(),
    "svd": SingularValues(),
    "sweep": Sweep(),
    "doolittle": Doolittle(),
}
_registered: dict[str, Solver] = {}


def register_solver(name: str, solver: Solver | type[Solver]) -> None:
    """Make a solver available as ``solver=name``.

    A package can do the same with an entry point in the group ``betahat.solvers``.

    Parameters
    ----------
    name : str
        Any name but that of a built-in solver. Registering it again replaces the solver.
    solver : Solver
        An instance, or a class that takes no arguments.
    """
    if not isinstance(name, str) or name in _BUILT_IN:
        raise BetahatError(f"{name!r} cannot name a solver: use text that no built-in one has.")
    _registered[name] = _instance(solver)


def find_solver(choice: Any) -> tuple[str, Solver | None]:
    """A solver with its name. ``auto`` is None, as it chooses among several."""
    if not isinstance(choice, str):
        solver = _instance(choice)
        return str(getattr(solver, "name", type(solver).__name__)), solver
    if choice in _BUILT_IN:
        return choice, _BUILT_IN[choice]
    if choice in _registered:
        return choice, _registered[choice]
    from importlib.metadata import entry_points  # slow to import

    points = entry_points(group=ENTRY_POINT_GROUP)
    if choice not in points.names:
        known = [*_BUILT_IN, *_registered, *points.names]
        raise BetahatError(f"There is no solver {choice!r}. {suggestion(choice, known)}")
    return choice, _instance(points[choice].load())


def _instance(solver: Any) -> Solver:
    if not callable(getattr(solver, "factorize", None)):
        raise BetahatError(f"{solver!r} is not a solver: it has no factorize(blocks) method.")
    instance: Solver = solver() if isinstance(solver, type) else solver
    return instance
