"""What a solver is given, and what it must give back."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

from betahat.arrays import Array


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
